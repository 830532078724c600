"""What the subcommands of `gpfda` do."""

import shlex
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import cast

import xarray as xr

import gpfda_torch as gf
from gpfda_torch.cli.printing import print_counts, print_rejected, print_scores
from gpfda_torch.cli.remedies import in_flags
from gpfda_torch.eo.array_model import ArrayModel
from gpfda_torch.eo.arrays.markers import checked_missing
from gpfda_torch.eo.arrays.readings import Outliers
from gpfda_torch.eo.arrays.results import suffixes
from gpfda_torch.eo.files.destinations import check_apart, check_destination, check_not_forgotten
from gpfda_torch.eo.files.flags.request import Request
from gpfda_torch.eo.files.formats.kinds import format_module, kind_of_input, kind_of_name
from gpfda_torch.eo.files.formats.variables import with_result
from gpfda_torch.eo.files.inputs import expand, open_source, open_stored
from gpfda_torch.eo.files.outputs import check_format, output_paths, write_output
from gpfda_torch.eo.files.source import Source
from gpfda_torch.eo.files.tables.stations import StationTable, read_stations, write_stations
from gpfda_torch.eo.fitting import check_options
from gpfda_torch.support.extras import require

_CONNECTION_SECONDS = 10


def fill(args: Namespace) -> None:
    """`gpfda fill`: all that can be checked is checked before the fit."""
    inputs = expand(args.inputs)
    is_table = _is_table(inputs)
    kind = kind_of_name(args.output, "CSV" if is_table else "NetCDF")
    if kind == "CSV" and not is_table:
        raise ValueError("Only a table is written as CSV. Give OUTPUT the suffix .nc or .zarr.")
    if args.scheduler and (is_table or kind != "Zarr"):
        raise ValueError(
            "--scheduler fills a cube into a Zarr store. Give OUTPUT the suffix .zarr."
        )
    if kind != "CSV":
        format_module(kind)
    request = _request(args)
    filler = _filler(args, request)
    transform = check_options(filler.transform, filler.bounds, filler.seed, filler.device)
    outputs = output_paths(args.output, suffixes(transform, filler.outliers))
    _check_destinations(args, inputs, request, list(outputs.values()), as_store=kind == "Zarr")
    request = replace(request, bounds=(transform.low, transform.high))
    if args.model:
        codes = checked_missing(filler.missing)
        request = replace(request, saved_codes=codes, trust=filler.outliers == "trust")

    with (
        _scheduler(args.scheduler),
        _read(args, inputs, request, bool(args.scheduler)) as (source, table),
    ):
        data, name = source.data, str(source.data.name)
        check_format(source, args.output)
        print_rejected(source)
        if data.chunks is not None:
            print(f"Filling the {data.size:,} cells of {name} in tiles.", flush=True)
        if not args.model:
            filler.missing = list(source.codes) or None
            filler.fit(data, source.wanted, quality=source.quality, error=source.error)
        if args.save_model:
            cast(gf.Filler, filler).save(args.save_model)
            print(f"Wrote {args.save_model}")
        result = filler.fill(data, source.wanted, quality=source.quality, error=source.error)
        if table is not None and kind == "CSV":
            write_stations(table, result, args.output)
        else:
            command = shlex.join(["gpfda", *args.words])
            write_output(with_result(source.stored, name, result, command), name, outputs)

        with _computed(result, args.output) as result:
            if args.model:
                print(f"The model in {args.model}, as it was fitted:")
            print(in_flags(result.attrs["gpfda_model"]))
            print_counts(result, source)
            print(*(f"Wrote {path}" for path in outputs.values()), sep="\n")
            if args.plot:
                from gpfda_torch.plot.cube import save_picture

                save_picture(result, name, args.plot)
                print(f"Wrote {args.plot}")


def validate(args: Namespace) -> None:
    """`gpfda validate`."""
    with _scheduler(None), _read(args, expand(args.inputs), _request(args)) as (source, _):
        print_rejected(source)
        scores = gf.validate(
            source.data,
            source.wanted,
            args.seed or 0,
            transform=args.transform,
            bounds=args.bounds,
            device=args.device,
            missing=list(source.codes) or None,
            outliers=args.outliers or "ignore",
            quality=source.quality,
            error=source.error,
        )
    print(f"Scores on hidden patches of {source.data.name}:")
    print_scores(scores, source.data.attrs.get("units", ""))


def demo(args: Namespace) -> None:
    """`gpfda demo`."""
    from gpfda_torch.cli.demo import CREDIT, fill_under_clouds, load_ostia
    from gpfda_torch.plot.cube import save_picture

    truth = load_ostia()
    output, picture = args.out / "ostia_filled.nc", args.out / "ostia_filled.png"
    args.out.mkdir(parents=True, exist_ok=True)
    for path in (output, picture):
        check_destination(path, overwrite=True)

    print(f"Filling sea temperatures under simulated clouds. Data: {CREDIT}.", flush=True)
    result, scores = fill_under_clouds(truth)
    print(result.attrs["gpfda_model"])
    print(f"Scores on the {int(result.sst_filled.sum()):,} hidden values:")
    print_scores(scores, truth.attrs["units"])
    write_output(with_result(truth.to_dataset(), "sst", result, "gpfda demo"), "sst", {"": output})
    save_picture(result, "sst", picture, truth=truth, credit=f"Data: {CREDIT}")
    print(f"Wrote {output}\nWrote {picture}")


def _request(args: Namespace) -> Request:
    request = Request.parse(args.keep, args.quality, args.error, args.missing)
    bounds = [bound for bound in args.bounds or () if bound is not None]
    return replace(request, bounds=bounds, trust=args.outliers == "trust")


def _filler(args: Namespace, request: Request) -> ArrayModel:
    """The model to fit, or a saved one. It is a `Filler` only if it goes to or from a file."""
    bounds = args.bounds and tuple(args.bounds)
    if not args.model:
        kind = gf.Filler if args.save_model else ArrayModel
        outliers: Outliers = args.outliers or "ignore"
        return kind(
            args.transform, bounds, seed=args.seed or 0, device=args.device, outliers=outliers
        )
    if args.transform or bounds or args.seed is not None or args.outliers or request.codes:
        raise ValueError(
            "A saved model keeps the --transform, --bounds, --seed, --outliers and --missing "
            "numbers that it was fitted with. Leave them out, or leave out --model."
        )
    filler = gf.load(args.model, device=args.device)
    if not isinstance(filler, gf.Filler):
        raise ValueError(
            f"{args.model} holds a {type(filler).__name__}, which does not fill cubes. "
            "Give --model a file that --save-model wrote."
        )
    return filler


def _check_destinations(
    args: Namespace, inputs: list[Path], request: Request, outputs: list[Path], as_store: bool
) -> None:
    read = [*inputs, *(Path(path) for path in (args.mask, args.model) if path)]
    read += expand([Path(name) for name in request.names])
    others = [*outputs[1:], *filter(None, [args.plot, args.save_model])]
    check_apart([args.output, *others])
    check_destination(args.output, True, read, as_store)
    # Before "already exists", whose advice would be the wrong one.
    check_not_forgotten(args.output, inputs)
    check_destination(args.output, args.overwrite, read, as_store)
    for path in others:
        check_destination(path, args.overwrite, read)


def _is_table(inputs: list[Path]) -> bool:
    kinds = [kind_of_input(path) for path in inputs]
    if "CSV" in kinds and len(inputs) > 1:
        raise ValueError("A table is filled alone. Join the rows in one file, and give only that.")
    return kinds == ["CSV"]


@contextmanager
def _read(
    args: Namespace, inputs: list[Path], request: Request, chunked: bool = False
) -> Iterator[tuple[Source, StationTable | None]]:
    """The input, with its table if it is one."""
    spelling = {"day_first": args.day_first, "decimal": args.decimal, "encoding": args.encoding}
    if not _is_table(inputs):
        if any(option is not None for option in spelling.values()):
            raise ValueError(
                "--day-first, --month-first, --decimal and --encoding are for a CSV table. "
                "Leave them out."
            )
        with open_source(inputs, args.var, args.mask, chunked, request) as source:
            yield source, None
        return
    if args.mask not in (None, "all"):
        raise ValueError("Every site of a table is filled. Leave out --mask.")
    table = read_stations(inputs[0], args.var, **spelling, request=request)
    if table.skipped:
        lines = ", ".join(map(str, table.skipped[:10])) + " and more" * (len(table.skipped) > 10)
        warnings.warn(f"Lines that hold no reading are left out: {lines}.", stacklevel=1)
    yield table.source, table


@contextmanager
def _scheduler(address: str | None) -> Iterator[None]:
    """Run Dask's tasks, if there are any, on the cluster at `address` or else in this thread."""
    if address is not None:
        distributed = require("distributed", "dask", "--scheduler")
        try:
            client = distributed.Client(address, timeout=_CONNECTION_SECONDS)
        except (OSError, ValueError) as error:
            raise ValueError(
                f"No Dask scheduler answers at {address} ({error}). Check the address, which looks "
                "like tcp://host:8786, or leave out --scheduler."
            ) from error
        with client:
            if not client.nthreads():
                warnings.warn(f"The scheduler at {address} has no workers yet.", stacklevel=1)
            yield
    elif find_spec("dask") is None:
        yield
    else:
        # One tile at a time bounds the memory, and leaves no thread writing after an interrupt.
        with require("dask", "dask", "Filling in tiles").config.set(scheduler="synchronous"):
            yield


@contextmanager
def _computed(result: xr.Dataset, path: Path) -> Iterator[xr.Dataset]:
    """`result`, read back from `path` if it is lazy, so that it is not filled all over again."""
    if all(variable.chunks is None for variable in result.data_vars.values()):
        yield result
        return
    with open_stored(path) as written:
        variables = {name: written[name].chunk("auto").data for name in result.data_vars}
        yield result.copy(data=variables)
