"""A column of text that knows where in the file each of its cells is."""

import unicodedata
from dataclasses import dataclass
from functools import cached_property


@dataclass(frozen=True)
class Column:
    """The trimmed cells under one header, or under several that are read together."""

    name: str
    cells: list[str]
    lines: list[int]

    @cached_property
    def distinct(self) -> list[str]:
        """Each spelling once, in the order of the file."""
        return list(dict.fromkeys(self.cells))

    def place(self, cell: str) -> str:
        """Where `cell` first occurs, to start a message with."""
        return f"Line {self.lines[self.cells.index(cell)]}, column {self.name!r}"

    def error(self, cell: str, problem: str) -> ValueError:
        """An error about `cell`. The `problem` continues a sentence that has it as its subject."""
        shown = repr(cell[:60]) if cell else "the empty cell"
        return ValueError(f"{self.place(cell)}: {shown} {problem}")


def plain(text: str) -> str:
    """Lower-case `text`, with ASCII for full-width forms, odd spaces and typographic dashes."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)
    return text.strip().lower()


_TYPOGRAPHY = str.maketrans("−‐‒–—’", "-----'", "\u200b\u200e\u200f\u2060")
