"""What `validate` returns, and how it reads."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pandas as pd
import xarray as xr

_N_WORST = 5
_FORMATS = {
    "count": "{:,}",
    "rmse": "{:.4g}",
    "coverage": "{:.1%}",
    "baseline_count": "{:,}",
    "baseline_rmse": "{:.4g}",
    "rmse_ratio": "{:.2f}",
}


class Scores(dict[str, float]):
    """The four overall scores as a dict, with the rest as attributes: see `validate`.

    Users' pickles name this class and its module, so neither may be renamed.
    """

    def __init__(
        self,
        overall: Mapping[str, float],
        baseline: Mapping[str, float] | None = None,
        by_depth: pd.DataFrame | None = None,
        by_date: pd.DataFrame | None = None,
        units: str = "",
        in_time: bool = False,
    ) -> None:
        # Copiers such as dataclasses.asdict rebuild a dict from its items alone.
        super().__init__(overall)
        self.baseline = dict(baseline or {})
        self.by_depth = pd.DataFrame() if by_depth is None else by_depth
        self.by_date = pd.DataFrame() if by_date is None else by_date
        self._units, self._in_time = units, in_time

    def summary(self, all_dates: bool = False) -> str:
        """The scores, the verdict against the baseline, the table by depth and the worst dates."""
        parts = [overall_lines(self, self._units)]
        if len(self.by_depth):
            steps = "steps of time" if self._in_time else "steps between sites"
            parts += [self._verdict(), _table(f"By depth into the gap, in {steps}", self.by_depth)]
        if (n_dates := len(self.by_date)) > 1 or (n_dates and all_dates):
            title, dates = "By date", _decoded(self.by_date)
            if not all_dates and n_dates > _N_WORST:
                title = f"The worst {_N_WORST} of {n_dates:,} dates"
                dates = dates.nlargest(_N_WORST, "rmse")
            parts.append(_table(title, dates))
        return "\n\n".join(parts)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """What a notebook shows. `repr` and `str` stay those of a dict, which programs may log."""
        printer.text(self.summary())

    def _verdict(self) -> str:
        count, ratio = self.baseline["count"], self.baseline["rmse_ratio"]
        if not count:
            return "There is no baseline: no hidden value has another at its site to interpolate."
        rmse, mae = (f"{self.baseline[k]:.4g} {self._units}".rstrip() for k in ("rmse", "mae"))
        lines = [f"The baseline, linear interpolation in time, has RMSE {rmse} and MAE {mae}."]
        if count < (total := self.by_depth["count"].sum()):
            lines.append(
                f"It reaches {count:,} of the {total:,} values: the rest have no other reading at "
                "their site."
            )
        # The verdict goes by the ratio as it is printed.
        verdict = "better" if round(ratio, 2) < 1 else "NO BETTER"
        reason = f": on the same values its RMSE is {ratio:.2f} times the baseline's"
        lines.append(f"The fill does {verdict}{reason * (self.baseline['rmse'] > 0)}.")
        return "\n".join(lines)


def overall_lines(scores: Mapping[str, float], units: str) -> str:
    """The four scores, one to a line."""
    lines = [f"  {k:<9} {scores[k]:.4g} {units}".rstrip() for k in ("rmse", "mae", "crps")]
    return "\n".join([*lines, f"  coverage  {scores['coverage']:.1%} inside the 95% intervals"])


def _table(title: str, table: pd.DataFrame) -> str:
    """`table` as text, without the columns that say nothing."""
    if (table["baseline_count"] == table["count"]).all():
        table = table.drop(columns="baseline_count")
    elif not table["baseline_count"].any():
        table = table[["count", "rmse", "coverage"]]
    columns = {str(table.index.name): [str(label) for label in table.index.astype(str)]}
    for name in table:
        columns[name] = ["-" if pd.isna(v) else _FORMATS[name].format(v) for v in table[name]]
    cells = [[name, *texts] for name, texts in columns.items()]
    widths = [max(map(len, column)) + 2 for column in cells]
    rows = ("".join(map(str.rjust, row, widths)) for row in zip(*cells, strict=True))
    return "\n".join([f"{title}:", *rows])


def _decoded(table: pd.DataFrame) -> pd.DataFrame:
    """`table` by date, if its times are numbers such as "days since 2000-01-01"."""
    with suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
        time = xr.Variable("time", table.index, table.attrs)
        dates = xr.decode_cf(xr.Dataset(coords={"time": time})).indexes["time"]
        return table.set_axis(dates.rename(table.index.name))
    return table
