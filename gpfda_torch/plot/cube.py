"""A picture of one date of a filled cube."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from gpfda_torch.eo.arrays.dates import date_label, find_time, read_times
from gpfda_torch.eo.arrays.space import Space, find_space
from gpfda_torch.support.atomic import replacing

_BACKGROUND = "0.72"  # where there is no value, which is usually land


def save_picture(
    result: xr.Dataset, name: str, path: Path, truth: xr.DataArray | None = None, credit: str = ""
) -> None:
    """Write the picture that `draw` makes, in the format of the path's suffix."""
    figure = draw(result, name, truth)
    if credit:
        figure.supxlabel(credit, x=0.99, ha="right", fontsize="small", color="0.4")
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=130)


def draw(result: xr.Dataset, name: str, truth: xr.DataArray | None = None) -> Figure:
    """Maps of one date of `fill`'s result: gappy, filled, std and, given the truth, error.

    A series with no position is drawn against time.
    """
    if not find_space(result[name].squeeze()).dims and result[name].size > 1:
        return _draw_series(result.squeeze().compute(), name)
    if truth is not None:
        result = result.assign({f"{name}_error": result[name] - truth})
    image, date = _typical_image(result.squeeze(), name)
    image = _in_map_order(image, name)
    values, std, filled = image[name], image[f"{name}_std"], image[f"{name}_filled"]

    shared = Normalize(*np.nanpercentile(values, [1, 99]))
    panels = [
        ("Observed (gaps in white)", values.where(~filled), "viridis", shared),
        ("Filled", values, "viridis", shared),
        ("Standard deviation", std, "magma", Normalize(0, np.nanpercentile(std, 99.5))),
    ]
    if truth is not None:
        error = image[f"{name}_error"]
        limit = np.nanpercentile(np.abs(error), 99.5)
        panels.append(("Error (filled − true)", error, "RdBu_r", Normalize(-limit, limit)))

    space = find_space(values)
    figure, axes = _figure(space, len(panels))
    for ax, (title, layer, cmap, norm) in zip(axes, panels, strict=True):
        _paint(ax, filled.where(filled), space, cmap="gray", vmin=0, vmax=1)  # white under gaps
        _paint(ax, layer, space, cmap=cmap, norm=norm)
        ax.set_facecolor(_BACKGROUND)
        ax.set_title(title, loc="left", fontsize="medium")
        ax.label_outer()
        scale = ScalarMappable(norm, colormaps[cmap])
        figure.colorbar(scale, ax=ax, label=values.attrs.get("units"), pad=0.01, aspect=12)
    figure.suptitle(f"{values.attrs.get('long_name', name)}{date}", fontweight="bold")
    return figure


def _draw_series(result: xr.Dataset, name: str) -> Figure:
    """The readings, and the fills with their 95% intervals, of the first level."""
    time = find_time(result[name], ())
    along = result[name].dims[:1] if time is None else time.dims
    result = result.isel({dim: 0 for dim in result[name].dims if dim not in along})
    values, filled = result[name].values, result[f"{name}_filled"].values.astype(bool)
    steps = np.arange(len(values)) if time is None else read_times(time)[0]
    margin = 1.96 * result[f"{name}_std"].values
    lower, upper = (
        result[key].values if key in result else default
        for key, default in ((f"{name}_lower", values - margin), (f"{name}_upper", values + margin))
    )
    figure = Figure(figsize=(11, 4), layout="constrained")
    ax = figure.subplots()
    ax.vlines(steps[filled], lower[filled], upper[filled], "C1", alpha=0.4, label="95% interval")
    ax.plot(steps[~filled], values[~filled], ".", color="C0", label="Observed")
    ax.plot(steps[filled], values[filled], ".", color="C1", label="Filled")
    if time is not None:
        ticks = np.argsort(steps)[np.linspace(0, len(steps) - 1, 6).astype(int)]
        ax.set_xticks(steps[ticks], [date_label(time[index]) for index in ticks])
    ax.set_ylabel(result[name].attrs.get("units", ""))
    ax.legend()
    figure.suptitle(result[name].attrs.get("long_name", name), fontweight="bold")
    return figure


def _typical_image(result: xr.Dataset, name: str) -> tuple[xr.Dataset, str]:
    """The date and level that are nearest to half filled, and their words for the title."""
    filled = result[f"{name}_filled"]
    dims = find_space(filled).dims
    time = find_time(filled, dims)
    share = (filled.sum(dims) / result[name].count(dims).where(lambda count: count > 0)).compute()
    place = dict(
        zip(
            share.dims,
            np.unravel_index(np.nanargmin(abs(share.values - 0.5)), share.shape),
            strict=True,
        )
    )
    words = [
        date_label(time[index])
        if time is not None and dim in time.dims
        else f"{dim} {filled[dim].values[index]}"
        for dim, index in place.items()
    ]
    return result.isel(place).compute(), "".join(f", {word}" for word in words)


def _in_map_order(image: xr.Dataset, name: str) -> xr.Dataset:
    """Sort a grid's axes, and keep a region in one piece across the seam of its longitudes."""
    space = find_space(image[name])
    if space.lonlat:
        lon = space.x.values.astype(float)
        choices = [lon, lon % 360, (lon + 180) % 360 - 180]
        # The penalty keeps a global grid as it is, though another convention is a cell narrower.
        spans = [np.ptp(choice) * (1 if choice is lon else 1.1) for choice in choices]
        image = image.assign_coords({space.x.name: space.x.copy(data=choices[np.argmin(spans)])})
    return image.sortby([space.x.name, space.y.name]) if space.rectilinear else image


def _figure(space: Space, count: int) -> tuple[Figure, list[Axes]]:
    """Panels in a column for a wide region, else in a row. No pyplot, so no backend is chosen."""
    width, height = np.ptp(space.sites(), axis=0)
    shape = np.clip(height / width, 0.11, 1.5) if width else 1.0
    if shape < 0.4:
        rows, columns, size = count, 1, (13, count * (11 * shape + 0.4) + 1)
    else:
        rows, columns, size = 1, count, (5 * count, 3.8 * shape + 1.2)
    figure = Figure(figsize=size, layout="constrained")
    return figure, list(figure.subplots(rows, columns, sharex=True, sharey=True))


def _paint(ax: Axes, layer: xr.DataArray, space: Space, **colours: Any) -> None:
    x, y = space.x, space.y
    if len(space.dims) < 2:
        sites = space.sites()
        ax.scatter(sites[:, 0], sites[:, 1], c=layer.values.ravel(), s=30, **colours)
    else:
        if not space.rectilinear:
            # Drawn by row and column: curved coordinates may wrap, or hold a pole.
            y, x = (layer[dim] for dim in space.dims)
        grid = layer.transpose(*y.dims, *x.dims).values
        ax.pcolormesh(x.values, y.values, grid, shading="nearest", rasterized=True, **colours)
    ax.set(xlabel=str(x.name), ylabel=str(y.name))
    # The offset or exponent of a northing would be written over the title.
    ax.ticklabel_format(axis="y", style="plain", useOffset=False)
