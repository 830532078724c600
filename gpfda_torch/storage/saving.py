"""`save` and `load`."""

from os import PathLike


class Saveable:
    """Gives an estimator its `save` method."""

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fitted estimator to one file, which `gpfda_torch.load` reads."""
        raise NotImplementedError
