"""Telling a setting that was left out from the same value given on purpose."""


class Default(str):
    """A default that equals and prints as its text, and survives copies and ``clone``.

    An estimator may improve on a default where the data call for it, but never on what the user
    asked for.

    >>> Default("constant") == "constant", isinstance("constant", Default)
    (True, False)
    """

    __slots__ = ()
