import numpy as np
import pytest

from gpfda_torch.simulate import horseshoe, image_series, recordings


@pytest.mark.parametrize(
    "draw",
    [
        lambda seed: horseshoe(seed=seed).y,
        lambda seed: recordings(9, 20, 4, seed=seed).y,
        lambda seed: image_series(shape=(4, 5), seed=seed).images,
    ],
)
def test_the_seed_decides_the_draw(draw):
    assert np.array_equal(draw(1), draw(1))
    assert not np.array_equal(draw(1), draw(2))


def test_correlated_noise_has_the_matern_covariance():
    data = image_series("short_range", shape=(6, 11), n_times=1500)
    noise, r = data.images - data.truth, np.sqrt(5)  # at one length scale
    at_lag = 0.2 * (1 + r + r**2 / 3) * np.exp(-r)
    assert noise.var() == pytest.approx(0.2, rel=0.04)
    assert np.mean(noise[:, 1:] * noise[:, :-1]) == pytest.approx(at_lag, rel=0.06)
    assert np.mean(noise[..., 2:] * noise[..., :-2]) == pytest.approx(at_lag, rel=0.06)


def test_the_horseshoe_s_surface_is_continuous_round_the_bend_and_opposite_on_the_arms():
    surface = horseshoe().truth([[-1e-9, 0.7], [1e-9, 0.7], [2, 0.5], [2, -0.5]], [0.0])[:, 0]
    np.testing.assert_allclose(surface, np.pi / 4 * np.array([1, 1, 1, -1]) + [0.04, 0.04, 2, -2])


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="'loud'"):
        image_series("loud")
    with pytest.raises(ValueError, match="noise_std"):
        horseshoe(noise_std=np.nan)
    with pytest.raises(ValueError, match="n_replicates"):
        recordings(n_replicates=0)
