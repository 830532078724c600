"""The command's part in reading and writing tables of stations."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

from gpfda_torch.eo.files.flags.request import Request
from gpfda_torch.eo.files.formats.kinds import Kind, kind_of_input, kind_of_name
from gpfda_torch.eo.files.tables.stations import StationTable, read_stations


def is_table(inputs: list[Path]) -> bool:
    kinds = [kind_of_input(path) for path in inputs]
    if "CSV" in kinds and len(inputs) > 1:
        raise ValueError("A table is filled alone. Join the rows in one file, and give only that.")
    return kinds == ["CSV"]


def kind_of_output(path: Path, from_table: bool) -> Kind:
    """The format that the name of the output asks for."""
    kind = kind_of_name(path, "CSV" if from_table else "NetCDF")
    if kind == "CSV" and not from_table:
        raise ValueError("Only a table is written as CSV. Give OUTPUT the suffix .nc or .zarr.")
    return kind


def read(args: Namespace, path: Path, request: Request) -> StationTable:
    """The table at `path`, as the flags describe it."""
    if args.mask not in (None, "all"):
        raise ValueError("Every site of a table is filled. Leave out --mask.")
    table = read_stations(path, args.var, **_spelling(args), request=request)
    if table.skipped:
        lines = ", ".join(map(str, table.skipped[:10])) + " and more" * (len(table.skipped) > 10)
        warnings.warn(f"Lines that hold no reading are left out: {lines}.", stacklevel=1)
    return table


def refuse_options(args: Namespace) -> None:
    """For an input that is no table."""
    if any(option is not None for option in _spelling(args).values()):
        raise ValueError(
            "--day-first, --month-first, --decimal and --encoding are for a CSV table. "
            "Leave them out."
        )


def _spelling(args: Namespace) -> dict[str, Any]:
    return {"day_first": args.day_first, "decimal": args.decimal, "encoding": args.encoding}
