"""GPR against the results of the R package GPFDA."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import AdditiveKernel, ConstantKernel, LinearKernel, RQKernel, ScaleKernel

import gpfda_torch as gf


def kernel_like(entry, columns, fixed):
    """The kernel that GPFDA describes by `entry`: at its values if `fixed`, else at defaults."""
    kind, ard = entry["type"], {"ard_num_dims": columns}
    values = {
        key: torch.tensor(v, dtype=torch.float64) for key, v in entry.items() if key != "type"
    }
    if kind == "linear":
        constant, slope = ConstantKernel().double(), LinearKernel(**ard).double()
        if fixed:
            constant.constant, slope.variance = values["a0"], values["a"]
        return constant + slope
    if kind == "pow.ex":
        base = gf.kernels.PoweredExponentialKernel(entry["gamma"], **ard)
    elif kind == "matern":
        base = gf.kernels.GeneralMaternKernel(entry["nu"], **ard)
    else:
        base = RQKernel(**ard)
    kernel = ScaleKernel(base).double()
    if fixed:
        kernel.outputscale = values["v"]
        rates = values["w"] * (2 * entry["alpha"] if kind == "rat.qu" else 1)
        base.lengthscale = rates ** (-1 / entry.get("gamma", 2))
        if kind == "rat.qu":
            base.alpha = values["alpha"]
    return kernel


def fit(case, fixed=False):
    x, fitted = np.array(case["x_train"]), case["fitted"]
    kernel = AdditiveKernel(*(kernel_like(k, x.shape[1], fixed) for k in fitted["kernels"]))
    noise = fitted["noise_variance"] if fixed else None
    model = gf.GPR(kernel.requires_grad_(not fixed), case["mean_model"], noise_variance=noise)
    return model.fit(x, case["y_train"])


@pytest.mark.parametrize("index", range(9))
def test_reaches_the_best_known_likelihood(reference, index):
    case = reference("gpr")["cases"][index]
    model = fit(case)
    assert model.converged_
    assert model.log_likelihood_ > case["log_likelihood_refined"] - 0.01


@pytest.mark.parametrize("index", range(9))
def test_predicts_as_r_does_at_its_hyperparameters(reference, index):
    case = reference("gpr")["cases"][index]
    model = fit(case, fixed=True)
    latent, noisy = model.predict(case["x_test"]), model.predict(case["x_test"], noisy=True)
    assert model.log_likelihood_ == pytest.approx(case["log_likelihood"], abs=1e-6)
    np.testing.assert_allclose(latent.mean, case["pred_mean"], rtol=0, atol=1e-8)
    np.testing.assert_allclose(latent.std[0], case["pred_sd_latent"], rtol=0, atol=1e-8)
    np.testing.assert_allclose(noisy.std[0], case["pred_sd_noisy"], rtol=0, atol=1e-8)
