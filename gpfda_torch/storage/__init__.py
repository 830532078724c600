"""Save fitted estimators to files that hold no code, and load them again."""

from .saving import Saveable

__all__ = ["Saveable"]
