import numpy as np
import pytest

from gpfda_torch.plot.cube import draw


def test_the_panels_show_one_cloudy_date(filled, truth):
    figure = draw(filled.isel(time=[5, 2]), "sst", truth)
    assert figure.get_suptitle() == "sea temperature, 2020-06-03"
    date = filled.isel(time=2)
    layers = [date.sst.where(~date.sst_filled), date.sst, date.sst_std, date.sst - truth[2]]
    for ax, layer in zip(figure.axes[:4], layers, strict=True):
        np.testing.assert_array_equal(ax.collections[-1].get_array().filled(np.nan), layer)


def test_a_region_across_the_date_line_stays_in_one_piece(filled):
    result = filled.assign_coords(lon=(filled.lon + 247 + 180) % 360 - 180).sortby("lon")
    assert draw(result, "sst").axes[0].get_xlim() == pytest.approx((176.75, 182.75))


def test_stations_are_points(filled):
    result = filled.stack(site=("lat", "lon")).reset_index("site")
    assert len(draw(result, "sst").axes[1].collections[-1].get_offsets()) == 120
