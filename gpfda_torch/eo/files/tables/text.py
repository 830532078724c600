"""The bytes of a delimited file as rows of text, and text that is safe to write to one."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_FORMULA = re.compile(r"'*\s*[=+\-@＝＋－＠]")
_SIGNED_NUMBER = re.compile(r"\s*[+-]([\d.,]+([eE][+-]?\d+)?)?\s*")
_NAME_ENCODING = "name the file's encoding with --encoding, as in --encoding cp1251"


def decode(raw: bytes, path: Path, encoding: str | None) -> str:
    """Decode a file by its byte-order mark, or as `encoding`, UTF-16, UTF-8 or Windows-1252."""
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    known = marked or encoding or _wide_encoding(raw)
    try:
        text = raw.decode(known or "utf-8")
    except LookupError:
        raise ValueError(
            f"The encoding {encoding!r} is unknown. Give one such as --encoding cp1252."
        ) from None
    except UnicodeDecodeError as error:
        line = len(re.findall(r"\r\n?|\n", raw[: error.start].decode(error.encoding, "replace")))
        problem = f"Line {line + 1} of {path.name} is not {known or 'UTF-8'} text"
        western = None if known else _as_western(raw)
        if western is None:
            raise ValueError(f"{problem}. Save it as UTF-8, or {_NAME_ENCODING}.") from None
        warnings.warn(
            f"{problem}, so the file was read as Windows-1252. If names come out wrong, "
            f"{_NAME_ENCODING}.",
            stacklevel=2,
        )
        text = western
    # Joined files have a mark at each seam, and DOS programs end theirs with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        line = len(split_lines(text[: text.index("\0") + 1]))
        raise ValueError(
            f"Line {line} of {path.name} has a NUL character, so the file is damaged or not text. "
            f"Save it again as CSV, or {_NAME_ENCODING}."
        )
    return text


def _wide_encoding(raw: bytes) -> str | None:
    """Recognise UTF-16 without a mark: digits and separators have a zero in every other byte."""
    head = raw[:4096]
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(head) / 4:
            return name
    return None


def _as_western(raw: bytes) -> str | None:
    """The text in Windows-1252, unless it is partly UTF-8 or has words of another script."""
    if re.search(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]", raw):
        return None
    try:
        return raw.decode("cp1252")
    except UnicodeDecodeError:
        return None


def split_lines(text: str) -> list[str]:
    """The lines as an editor counts them, with their ends."""
    return io.StringIO(text, newline="").readlines()


def read_rows(
    lines: Sequence[str], separator: str, start: int = 0
) -> Iterator[tuple[int, list[str]]]:
    """The line number and the cells of each row from `lines[start]` on that is not empty."""
    # The added line makes a quote that is left open on the last one span two.
    rest = [*lines[start:], "\n"]
    if separator == " ":
        rest = [line.lstrip(" ") for line in rest]
    reader = csv.reader(rest, delimiter=separator, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            if reader.line_num > done + 1:
                # A stray quote would swallow the rows after it without a word.
                spanned = rest[done : reader.line_num]
                list(csv.reader(spanned, delimiter=separator, skipinitialspace=True, strict=True))
            if any(map(str.strip, cells)):
                yield start + done + 1, [unprotect(cell) for cell in cells]
            done = reader.line_num
    except csv.Error:
        raise ValueError(
            f"Line {start + done + 1} opens a quotation mark that is not closed at the end of a "
            "cell. Close it or remove it."
        ) from None


def protect(cell: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula.

    >>> protect("=1+1"), protect("-3.5"), unprotect(protect("'@home"))
    ("'=1+1", '-3.5', "'@home")
    """
    return f"'{cell}" if _FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell) else cell


def unprotect(cell: str) -> str:
    """Undo `protect`."""
    return cell[1:] if cell.startswith("'") and protect(cell[1:]) == cell else cell


def encode_rows(rows: Sequence[Sequence[str]], separator: str) -> bytes:
    """Delimited UTF-8 in which no cell is a formula."""
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=separator).writerows(map(protect, row) for row in rows)
    text = buffer.getvalue()
    # Excel takes a file without a mark for the local code page.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")
