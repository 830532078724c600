"""Telling a setting that was left out from the same value given on purpose."""


class Default(str):
    """A default that equals and prints as its text, and survives copies and ``clone``.

    An estimator may improve on a default where the data call for it, but never on what the user
    asked for.

    >>> Default("constant") == "constant", isinstance("constant", Default)
    (True, False)
    """

    __slots__ = ()


class DefaultCount(int):
    """As `Default`, for a whole number.

    >>> DefaultCount(2) == 2, isinstance(2, DefaultCount)
    (True, False)
    """

    __slots__ = ()

    def __call__(self) -> int:
        """The plain number. scikit-learn accepts a default of a new type only if it is callable."""
        return int(self)
