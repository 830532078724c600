"""A fitted cube model in words."""

import math

import numpy as np
import torch

from gpfda_torch.cube.anomaly_gp import AnomalyGP
from gpfda_torch.cube.baseline.anomalies import Anomalies
from gpfda_torch.cube.core.frame import Frame

_FEW = 3


@torch.no_grad()
def describe(gp: AnomalyGP, anomalies: Anomalies, frame: Frame) -> str:
    """A few lines on `gp`, which was fitted to the `anomalies`."""
    kernel, components = gp.kernel, gp.baseline.components
    (n_sites, n_dates), unit = anomalies.curves.shape, "km" if frame.lonlat else "map units"
    counts = anomalies.curves.isfinite().sum(0)
    n_observed, n_busy = int(counts.sum()), int(counts.count_nonzero())
    n_harmonics = components.known.size(1) - 1

    times = anomalies.times[:: 1 + n_dates // 200]
    variances = kernel.in_time(times).diagonal(dim1=1, dim2=2).mean(1)
    white, *shares = (variances / variances.sum()).tolist()
    # An anisotropic range is averaged over the directions in which the sites spread.
    spread = anomalies.points.T @ anomalies.points + 1e-9 * np.eye(anomalies.points.shape[1])
    metrics = kernel.metrics[:, :-1, :-1].cpu().numpy()
    lengths = frame.site_step * np.sqrt(spread.trace() / (metrics * spread).sum(axis=(1, 2)))
    ranges = [
        f"{_short(r)} ({share:.0%})" for r, share in sorted(zip(lengths, shares, strict=True))
    ]

    check = "too few observations to hold any out"
    if not math.isnan(gp.hold_out_rmse):
        hidden = "outages" if gp.network else "patches"
        check = f"RMSE {_short(gp.hold_out_rmse)} on hidden {hidden}"
        check += f"; std scaled by {gp.inflation:.2f}"
    n_neighbours = min(gp.n_neighbours, int(anomalies.curves.isfinite().any(1).sum()))
    approximate = f"fitted on random patches; gaps kriged from {n_neighbours} sites"
    if gp.solves_exactly:
        approximate = f"fitted on random patches; mean from all sites, std from {n_neighbours}"
    kinds = f"level, {n_harmonics} harmonic, {components.n_learned} learned"
    rows = {
        "data": f"{n_observed:,} observations in {n_dates:,} dates x {n_sites:,} sites",
        "components": f"{components.functions.size(1)} ({kinds})",
        "ranges": f"white ({white:.0%}), {', '.join(ranges)}, in {unit}",
        "noise std": _short(gp.noise_std),
        "check": check,
        "approximate": approximate,
    }
    if n_observed < n_busy + _FEW or n_busy < min(n_dates, _FEW):
        rows["caution"] = "too few sites or dates to learn how they differ; the std is a guess"
    lines = [f"  {name:<12} {text}" for name, text in rows.items()]
    return "\n".join(["CPACE with a space-time residual", *lines])


def _short(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"
