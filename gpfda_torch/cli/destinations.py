"""The files that `gpfda fill` would write, checked against those that it reads."""

from argparse import Namespace
from pathlib import Path

from gpfda_torch.eo.files.destinations import (
    check_apart,
    check_destination,
    check_not_forgotten,
    check_same_kind,
)
from gpfda_torch.eo.files.flags.request import Request
from gpfda_torch.eo.files.opening import expand
from gpfda_torch.eo.files.signatures import MODEL, kind_written


def check_destinations(
    args: Namespace, inputs: list[Path], request: Request, outputs: list[Path], as_store: bool
) -> None:
    """Refuse `outputs`, a picture or a saved model that would replace what they must not."""
    read = [*inputs, *(Path(path) for path in (args.mask, args.model) if path)]
    read += expand([Path(name) for name in request.inputs])
    others = [*outputs[1:], *filter(None, [args.plot, args.save_model])]
    check_apart([outputs[0], *others])
    for path in (outputs[0], *others):
        check_destination(path, True, read, as_store and path == outputs[0])
    # Before "already exists", whose advice would be the wrong one.
    check_not_forgotten(args.output, inputs)
    for path in outputs:
        check_same_kind(path, kind_written(path))
    if args.plot:
        check_same_kind(args.plot, kind_written(args.plot), "--plot")
    if args.save_model:
        check_same_kind(args.save_model, MODEL, "--save-model")
    for path in (outputs[0], *others):
        check_destination(path, args.overwrite, read, as_store and path == outputs[0])
