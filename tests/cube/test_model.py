"""The cube model on simulated cubes."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

from gpfda_torch.cube import training
from gpfda_torch.cube.baseline.components import candidate_components, resolved_periods
from gpfda_torch.cube.model import CubeModel
from gpfda_torch.cube.predict import kriging, sweep
from gpfda_torch.metrics import score


def smooth(rng, shape, widths):
    surface = gaussian_filter(rng.normal(size=shape), widths, mode="wrap")
    return (surface / surface.std()).reshape(shape[0], -1)


def grid(side):
    return np.indices((side, side)).reshape(2, -1).T.astype(float)


def fill(sites, times, values, **settings):
    fitted = CubeModel().fit(sites, times, values, **settings)
    return fitted, *fitted.apply(sites, times, values, np.isnan(values))


@pytest.fixture
def quick(monkeypatch):
    """For tests of what holds whatever the fitted values are."""
    monkeypatch.setattr(training, "_GROUPS", 5)
    monkeypatch.setattr(training, "_MINOR_GROUPS", 5)


def crops(rng, side=24, n_dates=24):
    """Two crops with their own growth curves, mixed pixel by pixel, and some weather."""
    shape, t = (n_dates, side, side), np.arange(float(n_dates))
    growth = np.stack([np.exp(-(((t - peak) / 3) ** 2)) for peak in (7, 16)], axis=1)
    truth = growth @ rng.normal(size=(2, side**2)) + 0.2 * smooth(rng, shape, (1, 4, 4))
    return t, truth + 0.05 * rng.normal(size=truth.shape), smooth(rng, shape, (0, 3, 3)) > 0.4


def test_finds_the_components_the_noise_and_honest_intervals():
    times, truth, clouds = crops(np.random.default_rng(0))
    fitted, mean, std = fill(grid(24), times, np.where(clouds, np.nan, truth))
    scores = score(truth[clouds], mean[clouds], std[clouds])
    assert "2 learned" in fitted.summary()
    assert "approximate" in fitted.summary()
    assert fitted.noise_std_ == pytest.approx(0.05, rel=0.25)
    assert scores["rmse"] < 0.12
    assert 0.92 < scores["coverage"] < 0.98


def test_noise_has_no_components():
    rng = np.random.default_rng(0)
    times, curves = torch.arange(20).double(), torch.tensor(rng.normal(size=(900, 20)))
    assert [c.n_learned for c in candidate_components(grid(30), times, curves, (), rng)] == [0]


@pytest.mark.parametrize(
    ("step", "count", "harmonics"), [(30.4, 40, 4), (1.0, 60, 0), (365.0, 30, 0), (1 / 8, 40, 4)]
)
def test_cycles_are_used_when_the_dates_span_and_resolve_them(step, count, harmonics):
    times, curves = step * torch.arange(count).double(), torch.zeros(4, count).double()
    if step == 30.4:
        times = times.round()
    periods = resolved_periods(times, (365.0, 1.0))
    found = candidate_components(grid(2), times, curves, periods, np.random.default_rng(0))
    assert found[0].functions.size(1) == 1 + harmonics


def test_seasons_are_filled_on_a_sparse_globe():
    rng = np.random.default_rng(0)
    lon, lat = (a.ravel() for a in np.meshgrid(np.arange(0, 360, 15.0), np.arange(-80, 81, 10.0)))
    times = np.round(30.4 * np.arange(48))
    season = np.cos(2 * np.pi * times / 365)[:, None] * np.sin(np.radians(lat))
    truth = 30 * np.cos(np.radians(lat)) * (1 + np.sin(np.radians(lon)) / 5) + 15 * season
    truth += 0.5 * rng.normal(size=truth.shape)
    gaps = (rng.random(truth.shape) > 0.12) | (rng.random(len(lon)) > 0.4)
    values = np.where(gaps, np.nan, truth)
    _, mean, std = fill(np.c_[lon, lat], times, values, lonlat=True, cycles=[365.0])
    scores = score(truth[gaps], mean[gaps], std[gaps])
    assert scores["rmse"] < 0.8
    assert 0.92 < scores["coverage"] < 0.98


def test_the_date_line_is_not_an_edge():
    lon, lat = (a.ravel() for a in np.meshgrid(np.arange(-180, 180, 5.0), np.arange(-10, 11, 5.0)))
    truth = np.sin(np.radians(3 * lon + 40))[None]
    values = np.where(lon < -165, np.nan, truth)
    _, mean, std = fill(np.c_[lon, lat], np.zeros(1), values, lonlat=True)
    assert np.nanmax(np.abs(mean - truth)) < 0.05
    # The gap's first column touches the last one of the grid, so its middle is the least certain.
    assert std[0, lon == -180].mean() <= std[0, lon == -175].mean()


@pytest.mark.usefixtures("quick")
def test_units_do_not_matter():
    times, truth, clouds = crops(np.random.default_rng(1), side=10, n_dates=8)
    values = np.where(clouds, np.nan, truth)
    _, mean, std = fill(grid(10), times, values)
    _, other_mean, other_std = fill(5e5 + 30 * grid(10), 1e9 + 3600 * times, 1e-6 * values + 1e-3)
    np.testing.assert_allclose((other_mean - 1e-3) * 1e6, mean, atol=1e-4)
    np.testing.assert_allclose(other_std * 1e6, std, atol=1e-4)


AWKWARD = {
    "one site": lambda v: v[:, :1],
    "two dates": lambda v: v[:2],
    "one date with data": lambda v: np.where(np.arange(len(v))[:, None] == 2, v, np.nan),
    "two observations": lambda v: np.where((v == np.nanmin(v)) | (v == np.nanmax(v)), v, np.nan),
    "no change in time": lambda v: 0 * v + np.arange(v.shape[1]) % 7,
    "no change in space": lambda v: 0 * v + np.arange(len(v))[:, None] ** 2,
    "an outlier": lambda v: np.where(v == np.nanmax(v), 1e9, v),
    "mostly zero": lambda v: (v - np.nanquantile(v, 0.9)).clip(min=0),
}  # fmt: skip


@pytest.mark.usefixtures("quick")
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_cubes_fill_with_finite_values(case):
    times, truth, _ = crops(np.random.default_rng(2), side=8, n_dates=8)
    clouds = np.random.default_rng(0).random(truth.shape) < 0.3
    clouds[1, 0], clouds[2:4, 0] = True, False
    values = AWKWARD[case](np.where(clouds, np.nan, truth))
    fitted, mean, std = fill(grid(8)[: values.shape[1]], times[: len(values)], values)
    gaps = np.isnan(values)
    assert np.isfinite(mean[gaps]).all()
    assert (std[gaps] > 0).all()
    assert np.isnan(mean[~gaps]).all()
    assert "nan" not in fitted.summary()


@pytest.mark.usefixtures("quick")
def test_coincident_sites_may_disagree():
    sites, values = np.zeros((6, 2)), np.random.default_rng(0).normal(size=(5, 6))
    values[2, 3] = np.nan
    assert np.isfinite(fill(sites, np.arange(5.0), values)[1][2, 3])


@pytest.mark.usefixtures("quick")
def test_no_system_grows_with_the_cube(monkeypatch):
    sizes, cholesky, eliminate = [], torch.linalg.cholesky, kriging.eliminate_
    monkeypatch.setattr(torch.linalg, "cholesky", lambda a: sizes.append(a.size(-1)) or cholesky(a))
    monkeypatch.setattr(kriging, "eliminate_", lambda a: sizes.append(a.size(-1)) or eliminate(a))
    monkeypatch.setenv("GPFDA_COMPILED", "0")  # its systems have the same sizes, out of sight
    monkeypatch.setattr(sweep, "_WINDOW_LIMITS", (9, 9))
    times, truth, _ = crops(np.random.default_rng(3), side=30, n_dates=20)
    truth[::4, :100] = np.nan
    assert np.isfinite(fill(grid(30), times, truth)[1][::4, :100]).all()
    assert 9 in sizes
    assert max(sizes) <= 300


@pytest.mark.usefixtures("quick")
@pytest.mark.parametrize(
    "context", [torch.no_grad, torch.inference_mode, lambda: torch.device("meta")]
)
def test_the_callers_torch_modes_do_not_reach_the_fit(context):
    times, truth, clouds = crops(np.random.default_rng(1), side=8, n_dates=8)
    values = np.where(clouds, np.nan, truth)
    expected = fill(grid(8), times, values)[1]
    with context():
        fitted = CubeModel(device="cpu").fit(grid(8), times, values)
        np.testing.assert_array_equal(fitted.apply(grid(8), times, values, clouds)[0], expected)


@pytest.mark.usefixtures("quick")
@pytest.mark.parametrize("seen", [np.eye(8, 64, dtype=bool), np.arange(8)[:, None] == 2])
def test_what_the_data_cannot_show_is_not_taken_as_certain(seen):
    """One value a date, then a single date."""
    values = np.where(seen, np.random.default_rng(0).normal(size=(8, 64)), np.nan)
    fitted, _, std = fill(grid(8), np.arange(8.0), values)
    assert np.nanmin(std) > np.nanstd(values)
    assert "caution" in fitted.summary()


@pytest.mark.usefixtures("quick")
def test_tiny_values_do_not_underflow():
    values = np.where(np.eye(6, 16), np.nan, np.random.default_rng(0).normal(size=(6, 16)))
    mean = fill(grid(4), np.arange(6.0), values)[1]
    np.testing.assert_allclose(
        fill(grid(4), np.arange(6.0), 1e-170 * values)[1] * 1e170, mean, 1e-4
    )
