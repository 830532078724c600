"""The `gpfda` command. Each subcommand imports what it needs, so that `--help` is quick."""

import argparse
import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NoReturn

import gpfda_torch as gf

_PICTURE_SUFFIXES = (".png", ".jpg", ".pdf", ".svg")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status. Any error is one line on standard error."""
    args = _parser().parse_args(argv)
    if argv is None:  # the process is ours, and GPyTorch's import of KeOps would talk of CUDA
        os.environ.setdefault("PYKEOPS_VERBOSE", "0")
        os.environ.setdefault("KEOPS_VERBOSE", "0")
    try:
        args.run(args)
    except KeyboardInterrupt:
        print("gpfda: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        explained = isinstance(error, ValueError | OSError)
        message = str(error) if explained else f"{type(error).__name__}: {error}"
        print("gpfda: error:", *message.split(), file=sys.stderr)
        return 1
    return 0


def _fill(args: argparse.Namespace) -> None:
    from gpfda_torch.eo import files

    inputs = [args.input, *([Path(args.mask)] if args.mask else [])]
    files.check_destination(args.output, args.overwrite, inputs)
    if args.plot:
        if args.plot.resolve() == args.output.resolve():
            raise ValueError("--plot names the output file. Choose another name for the picture.")
        files.check_destination(args.plot, args.overwrite, inputs)

    with files.open_netcdf(args.input) as source:
        data = files.read_variable(source, args.var, args.mask)
        result = gf.fill(data, files.read_mask(source, args.mask), device=args.device)
        result = files.with_context(result, source)
    files.write_netcdf(result, args.output)

    filled = int(result[f"{data.name}_filled"].sum())
    print(result.attrs["gpfda_model"])
    print(f"Filled {filled:,} of the {data.size:,} cells of {data.name}.")
    print(f"Wrote {args.output}")
    if args.plot:
        from gpfda_torch.plot.cube import save_picture

        save_picture(result, str(data.name), args.plot)
        print(f"Wrote {args.plot}")


def _validate(args: argparse.Namespace) -> None:
    from gpfda_torch.eo import files

    with files.open_netcdf(args.input) as source:
        data = files.read_variable(source, args.var, args.mask)
        scores = gf.validate(data, files.read_mask(source, args.mask), device=args.device)
    print(f"Scores on hidden patches of {data.name}:")
    _print_scores(scores, data.attrs.get("units", ""))


def _demo(args: argparse.Namespace) -> None:
    from gpfda_torch import demo
    from gpfda_torch.eo import files
    from gpfda_torch.plot.cube import save_picture

    truth = demo.load_ostia()
    output, picture = args.out / "ostia_filled.nc", args.out / "ostia_filled.png"
    args.out.mkdir(parents=True, exist_ok=True)
    for path in (output, picture):
        files.check_destination(path, overwrite=True)

    print(f"Filling sea temperatures under simulated clouds. Data: {demo.CREDIT}.", flush=True)
    result, scores = demo.fill_under_clouds(truth)
    print(result.attrs["gpfda_model"])
    print(f"Scores on the {int(result.sst_filled.sum()):,} hidden values:")
    _print_scores(scores, truth.attrs["units"])
    files.write_netcdf(result, output)
    save_picture(result, "sst", picture, truth=truth, credit=f"Data: {demo.CREDIT}")
    print(f"Wrote {output}\nWrote {picture}")


def _print_scores(scores: Mapping[str, float], units: str) -> None:
    for name in ("rmse", "mae", "crps"):
        print(f"  {name:<9} {scores[name]:.4g} {units}".rstrip())
    print(f"  coverage  {scores['coverage']:.1%} inside the 95% intervals")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"gpfda: error: {message} (see '{self.prog} --help')\n")


def _picture_path(text: str) -> Path:
    if Path(text).suffix.lower() not in _PICTURE_SUFFIXES:
        raise argparse.ArgumentTypeError(f"the name must end in {', '.join(_PICTURE_SUFFIXES)}")
    return Path(text)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="gpfda", description="Fill the gaps of satellite cubes.")
    parser.add_argument("--version", action="version", version=f"gpfda {gf.__version__}")
    commands = parser.add_subparsers(required=True)

    fill = commands.add_parser("fill", help="fill the gaps of a NetCDF file, with uncertainty")
    validate = commands.add_parser("validate", help="hide patches, fill them and score the result")
    for command in (fill, validate):
        command.add_argument("input", type=Path, metavar="INPUT", help="a NetCDF file")
        command.add_argument("--var", metavar="NAME", help="the variable, if there are several")
        command.add_argument(
            "--mask",
            metavar="all|NAME|FILE",
            help="where values are wanted: everywhere, or where a variable of INPUT or another "
            "file is 1 (default: the pixels observed on some date, or all of a single image)",
        )
        command.add_argument("--device", help="the torch device, such as cuda (default: cpu)")
    fill.add_argument("output", type=Path, metavar="OUTPUT", help="the NetCDF file to write")
    fill.add_argument("--plot", type=_picture_path, metavar="FILE.png", help="also draw one date")
    fill.add_argument("--overwrite", action="store_true", help="replace existing outputs")
    fill.set_defaults(run=_fill)
    validate.set_defaults(run=_validate)

    demo = commands.add_parser("demo", help="fill real sea temperatures under simulated clouds")
    demo.add_argument(
        "--out",
        type=Path,
        default="gpfda-demo",
        metavar="DIR",
        help="where to write, replacing an earlier demo's files (default: %(default)s)",
    )
    demo.set_defaults(run=_demo)
    return parser
