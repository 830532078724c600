"""Seeded data with a known truth, from the studies in the papers."""

from .curves import sparse_curves
from .domains import horseshoe, recordings
from .images import image_series
from .responses import curve_responses
from .spatial import spatial_curves

__all__ = [
    "curve_responses",
    "horseshoe",
    "image_series",
    "recordings",
    "sparse_curves",
    "spatial_curves",
]
