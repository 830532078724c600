"""Save fitted estimators to files that hold no code, and load them again.

An estimator is taken apart into records of plain values (`writing`), which go into a zip
(`archive`) and are put together again (`reading`) after any `migrations`. `names` lists what a
record may be. `recipes` and `modules` describe other libraries' objects in their public terms.

The estimators import this package, so it imports none of them until a file asks for one.
"""

from gpfda_torch.storage.saving import Saveable, load

__all__ = ["Saveable", "load"]
