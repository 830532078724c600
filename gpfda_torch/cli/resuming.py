"""What `gpfda fill` keeps of a tiled run, and takes up again with `--resume`."""

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

import gpfda_torch as gf
from gpfda_torch.eo.array_model import ArrayModel
from gpfda_torch.eo.dask.finished import keeping
from gpfda_torch.eo.files.flags.request import Request
from gpfda_torch.eo.files.opening import expand
from gpfda_torch.eo.files.progress import Progress

# The arguments that may differ when a run is resumed. Any other, even a new one, must not.
_FREE = {"inputs", "output", "words", "resume", "overwrite", "scheduler", "device", "plot"}


def progress_of(args: Namespace, inputs: list[Path], request: Request) -> Progress:
    """That of the run which the arguments describe, resumed if they ask for it."""
    settings = {f"--{k.replace('_', '-')}": v for k, v in vars(args).items() if k not in _FREE}
    named = [Path(path) for path in (args.mask, args.model) if path]
    named += expand([Path(name) for name in request.inputs])
    read = [*inputs, *filter(Path.exists, named)]
    progress = Progress(args.output, settings | {"the version of gpfda": gf.__version__}, read)
    if args.resume:
        progress.resume()
    return progress


def restore_model(filler: ArrayModel, progress: Progress) -> None:
    """Give `filler` the fit of the earlier run. Another fit might round differently."""
    vars(filler).update(vars(gf.load(progress.model, device=filler.device)))


@contextmanager
def resumable(
    fill: Callable[[], xr.Dataset], progress: Progress, fitted: ArrayModel | None
) -> Iterator[xr.Dataset]:
    """The result of a lazy `fill`, read from tiles that stay on disk until the block succeeds.

    `fitted` is the model, unless it has a file of its own.
    """
    with keeping(tiles := progress.tiles()):
        result = fill()
    with progress.recording(tiles):
        if progress.resumed:
            done = tiles.n_tiles - tiles.n_pending
            print(f"Resuming: {done:,} of the {tiles.n_tiles:,} tiles are finished.", flush=True)
        else:
            _keep(fitted, progress)
        tiles.compute()
        yield result


def _keep(fitted: ArrayModel | None, progress: Progress) -> None:
    try:
        if fitted is not None:
            filler = gf.Filler()
            filler.__dict__ = dict(vars(fitted))
            filler.save(progress.model)
        progress.make_resumable()
    except Exception as error:  # the run itself may yet succeed
        warnings.warn(f"If this run stops, it cannot be resumed ({error}).", stacklevel=2)
