"""The R package GPFDA's descriptions of regression models, as `GPR` takes them."""

import numpy as np
import torch
from gpytorch.kernels import AdditiveKernel, ConstantKernel, LinearKernel, RQKernel, ScaleKernel

import gpfda_torch as gf


def kernel_like(entry, columns, given):
    """The kernel that GPFDA describes by `entry`: at its values if `given`, else at defaults."""
    kind, ard = entry["type"], {"ard_num_dims": columns}
    values = {
        key: torch.tensor(v, dtype=torch.float64) for key, v in entry.items() if key != "type"
    }
    if kind == "linear":
        constant, slope = ConstantKernel().double(), LinearKernel(**ard).double()
        if given:
            constant.constant, slope.variance = values["a0"], values["a"]
        return constant + slope
    if kind == "pow.ex":
        base = gf.kernels.PoweredExponentialKernel(entry["gamma"], **ard)
    elif kind == "matern":
        base = gf.kernels.GeneralMaternKernel(entry["nu"], **ard)
    else:
        base = RQKernel(**ard)
    kernel = ScaleKernel(base).double()
    if given:
        kernel.outputscale = values["v"]
        rates = values["w"] * (2 * entry["alpha"] if kind == "rat.qu" else 1)
        base.lengthscale = rates ** (-1 / entry.get("gamma", 2))
        if kind == "rat.qu":
            base.alpha = values["alpha"]
    return kernel


def estimator(case, start=None, fixed=False):
    """The case's model, at defaults or at its `"true"` or `"fitted"` values, perhaps `fixed`."""
    values, columns = case[start or "true"], np.shape(case["x_train"])[1]
    kernel = AdditiveKernel(*(kernel_like(k, columns, bool(start)) for k in values["kernels"]))
    noise = values["noise_variance"] if fixed else None
    kernel.requires_grad_(not fixed)
    return gf.GPR(kernel, case["mean_model"], noise_variance=noise, progress=False)
