"""The files that `gpfda fill` would write, checked against those that it reads."""

from argparse import Namespace
from pathlib import Path

from gpfda_torch.eo.files.destinations import check_apart, check_destination, check_not_forgotten
from gpfda_torch.eo.files.flags.request import Request
from gpfda_torch.eo.files.opening import expand


def check_destinations(
    args: Namespace, inputs: list[Path], request: Request, outputs: list[Path], as_store: bool
) -> None:
    """Refuse `outputs`, a picture or a saved model that would replace what they must not."""
    read = [*inputs, *(Path(path) for path in (args.mask, args.model) if path)]
    read += expand([Path(name) for name in request.inputs])
    others = [*outputs[1:], *filter(None, [args.plot, args.save_model])]
    check_apart([outputs[0], *others])
    check_destination(outputs[0], True, read, as_store)
    # Before "already exists", whose advice would be the wrong one.
    check_not_forgotten(args.output, inputs)
    check_destination(outputs[0], args.overwrite, read, as_store)
    for path in others:
        check_destination(path, args.overwrite, read)
