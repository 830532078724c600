"""The command's part in reading and writing tables of stations."""

import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpfda_torch.eo.files.flags.request import Request
from gpfda_torch.eo.files.formats.kinds import (
    Kind,
    is_known_name,
    kind_of_input,
    kind_of_name,
    names_another_format,
)
from gpfda_torch.eo.files.tables.cf import cf_name
from gpfda_torch.eo.files.tables.containers import check_writable
from gpfda_torch.eo.files.tables.stations import StationTable, read_stations


def is_table(inputs: list[Path]) -> bool:
    kinds = [kind_of_input(path) for path in inputs]
    if "CSV" in kinds and len(inputs) > 1:
        raise ValueError("A table is filled alone. Join the rows in one file, and give only that.")
    return kinds == ["CSV"]


def kind_of_output(path: Path, from_table: bool) -> Kind:
    """The format that the name of the output asks for."""
    suffixes = (
        ".csv, .tsv, .csv.gz, .xlsx, .parquet, .nc or .zarr" if from_table else ".nc, .zarr or .tif"
    )
    if names_another_format(path):
        raise ValueError(
            f"{path.name} does not end like a format that can be written. Give OUTPUT the suffix "
            f"{suffixes}."
        )
    kind = kind_of_name(path, "CSV" if from_table else "NetCDF")
    if path.suffix and not is_known_name(path):
        warnings.warn(
            f"{path.name} is written as {kind}, since its suffix names no format. To choose one, "
            f"give OUTPUT the suffix {suffixes}.",
            stacklevel=1,
        )
    if kind == "CSV" and not from_table:
        raise ValueError(
            "Only a table is written as CSV, xlsx or Parquet. Give OUTPUT the suffix .nc or .zarr."
        )
    check_writable(path)
    return kind


def read(args: Namespace, path: Path, request: Request) -> StationTable:
    """The table at `path`, as the flags describe it."""
    if args.mask not in (None, "all"):
        raise ValueError("Every site of a table is filled. Leave out --mask.")
    if args.sites and not args.sites.is_file():
        raise ValueError(f"There is no file {args.sites}. Give --sites a table of positions.")
    output = getattr(args, "output", None)
    for_arrays = output is not None and kind_of_name(output, "CSV") != "CSV"
    if for_arrays and args.model and args.var[1:] and "/" not in "".join(args.var):
        for_arrays = all(cf_name(name) == name for name in args.var)  # the model's names hold
    table = read_stations(
        path,
        args.var,
        **_spelling(args),
        request=request,
        columns=dict(args.column),
        sites=args.sites,
        sheet=args.sheet,
        replicates=args.repeats == "mean",
        for_arrays=for_arrays,
    )
    if output and args.sites:
        for written in filter(None, [output, args.plot, args.save_model]):
            if written.exists() and written.samefile(args.sites):
                raise ValueError(f"The output {written} is also an input. Choose another name.")
    for source in table.sources.each:
        title = source.data.attrs.get("long_name", source.name)
        if not title.startswith(source.name) or title in set(table.header) - {source.name}:
            warnings.warn(f"{title!r} is named {source.name} in the output.", stacklevel=1)
            args.transform = [t.replace(f"{title}=", f"{source.name}=") for t in args.transform]
    if table.skipped:
        lines = ", ".join(map(str, table.skipped[:10])) + " and more" * (len(table.skipped) > 10)
        warnings.warn(f"Lines that hold no reading are left out: {lines}.", stacklevel=1)
    return replace(table, destination=output)


def refuse_options(args: Namespace) -> None:
    """For an input that is no table."""
    if any(option is not None for option in _spelling(args).values()):
        raise ValueError(
            "--day-first, --month-first, --decimal and --encoding are for a CSV table. "
            "Leave them out."
        )
    if args.column or args.sites or args.sheet or args.repeats:
        raise ValueError(
            "--column, --sites, --sheet and --repeats are for a table. Leave them out."
        )


def _spelling(args: Namespace) -> dict[str, Any]:
    return {"day_first": args.day_first, "decimal": args.decimal, "encoding": args.encoding}
