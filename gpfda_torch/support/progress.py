"""Progress bars."""

from tqdm.auto import tqdm


def progress_bar(total: int, description: str, show: bool | None) -> tqdm:
    """A bar that vanishes when done. With `show=None`, only on a terminal or in a notebook."""
    hide = None if show is None else not show
    return tqdm(total=total, desc=description, disable=hide, leave=False, unit_scale=total > 9999)
