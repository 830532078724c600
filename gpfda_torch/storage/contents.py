"""What a file holds, between the zip and the objects."""

from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray


@dataclass
class Contents:
    """An estimator as JSON values and arrays.

    A value is null, a boolean, a finite number, a string, a list of values, or one of

        {"float": "nan"}    {"tuple": [value, ...]}    {"dict": [[key, value], ...]}
        {"array": index}    {"record": index}          {"name": name of a class or function}

    Attributes:
        root: The value that was saved.
        records: An object each, as ``{"kind": name, "state": {attribute: value}}``. Objects that
            are shared are stored once, and so are shared again after loading.
        arrays: Arrays that NumPy can store without pickling.
        custom: The names of the classes and functions that the user must supply.
    """

    root: Any = None
    records: list[dict[str, Any]] = field(default_factory=list)
    arrays: list[NDArray] = field(default_factory=list)
    custom: list[str] = field(default_factory=list)

    def states(self, kind: str) -> list[dict[str, Any]]:
        """The state of every object that is a `kind`, or a user's subclass of it."""
        return [r["state"] for r in self.records if kind in (r["kind"], r.get("extends"))]

    def retire(self, *kinds: str) -> None:
        """Empty the records of `kinds`, to which nothing refers any more. The numbering stays."""
        for record in self.records:
            if record["kind"] in kinds:
                record.update(kind="missing", state={})
