"""Save fitted estimators to files that hold no code, and load them again."""

from gpfda_torch.storage.saving import Saveable

__all__ = ["Saveable"]
