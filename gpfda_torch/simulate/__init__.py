"""Seeded data with a known truth, from the studies in the papers."""

from gpfda_torch.simulate.curves import sparse_curves
from gpfda_torch.simulate.domains import horseshoe, recordings
from gpfda_torch.simulate.images import image_series
from gpfda_torch.simulate.responses import curve_responses
from gpfda_torch.simulate.spatial import spatial_curves

__all__ = [
    "curve_responses",
    "horseshoe",
    "image_series",
    "recordings",
    "sparse_curves",
    "spatial_curves",
]
