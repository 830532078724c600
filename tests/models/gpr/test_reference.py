"""GPR against the results of the R package GPFDA."""

import numpy as np
import pytest

from scripts.benchmarks.gpr_cases import estimator


@pytest.mark.parametrize("index", range(9))
def test_reaches_the_best_known_likelihood(reference, index):
    case = reference("gpr")["cases"][index]
    model = estimator(case).fit(case["x_train"], case["y_train"])
    assert model.converged_
    assert model.log_likelihood_ > case["log_likelihood_refined"] - 0.01


@pytest.mark.parametrize("index", range(9))
def test_predicts_as_r_does_at_its_hyperparameters(reference, index):
    case = reference("gpr")["cases"][index]
    model = estimator(case, "fitted", fixed=True).fit(case["x_train"], case["y_train"])
    latent, noisy = model.predict(case["x_test"]), model.predict(case["x_test"], noisy=True)
    assert model.log_likelihood_ == pytest.approx(case["log_likelihood"], abs=1e-6)
    np.testing.assert_allclose(latent.mean, case["pred_mean"], rtol=0, atol=1e-8)
    np.testing.assert_allclose(latent.std[0], case["pred_sd_latent"], rtol=0, atol=1e-8)
    np.testing.assert_allclose(noisy.std[0], case["pred_sd_noisy"], rtol=0, atol=1e-8)
