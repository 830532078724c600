import numpy as np
import pytest
import torch

from gpfda_torch.support.geometry import euclidean, geocentric, spacing


def test_geocentric_has_the_axes_of_wgs84():
    points = geocentric(torch.tensor([[90.0, 0.0], [12.0, 90.0]], dtype=torch.float64))
    np.testing.assert_allclose(points, [[0, 6378.137, 0], [0, 0, 6356.752314]], atol=1e-6)


def test_longitude_conventions_agree():
    east = np.array([[179.0, 10.0], [181.0, 10.0], [350.0, 89.0]])
    west = np.array([[179.0, 10.0], [-179.0, 10.0], [-10.0, 89.0]])
    np.testing.assert_allclose(euclidean(east, True), euclidean(west, True), atol=1e-9)


def test_spacing_ignores_the_pixels_of_a_pole():
    sites = np.array([[lon, lat] for lon in range(0, 360, 90) for lat in (90, 90, 0)], dtype=float)
    assert spacing(euclidean(sites, True)) == pytest.approx(6378.137 * np.sqrt(2), rel=0.01)
