"""On a device without float64, as Apple's MPS is, a module works or says why it cannot."""

import copy

import gpytorch
import pytest
import torch
from gpytorch.kernels import RBFKernel

import gpfda_torch as gf
from gpfda_torch import kernels
from tests.devices.simulated import NAME, watch

X = torch.cartesian_prod(torch.linspace(0, 1, 30), torch.linspace(0, 1, 30))
SPLINES = gf.basis.BSplineBasis((0, 1), 4)

WORKING = {
    "anisotropic": lambda: kernels.AnisotropicKernel(RBFKernel(), 2),
    "cpace": lambda: kernels.CPACEKernel(lambda t: t[..., None], [RBFKernel()]),
    "functional": lambda: kernels.FunctionalKernel(RBFKernel(), [0.0, 1.0]),
    "gibbs": lambda: kernels.GibbsKernel(lambda x: 0.3 + x),
    "matern": lambda: kernels.GeneralMaternKernel(1.5),
    "nystrom": lambda: kernels.NystromKernel(RBFKernel(), X[::200]),
    "powered": kernels.PoweredExponentialKernel,
    "separable": lambda: kernels.SeparableKernel(*(RBFKernel(active_dims=[k]) for k in (0, 1))),
    "taper": kernels.TaperKernel,
    "varying": lambda: kernels.VaryingScaleKernel(RBFKernel(), lambda x: 1 + x[..., 0]),
}
REFUSED = {
    "Matérn": lambda: kernels.GeneralMaternKernel(1.2),
    "GeocentricKernel": lambda: kernels.GeocentricKernel(RBFKernel()),
    "KeOpsKernel": lambda: kernels.KeOpsKernel(RBFKernel(), "torch"),
    "MLPField": lambda: kernels.GibbsKernel(gf.fields.MLPField([(0, 1), (0, 1)], 2)),
    "BSplineBasis": lambda: kernels.GibbsKernel(gf.fields.SplineField(SPLINES, 2, active_dims=[0])),
}


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.kernel = kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))


def step_and_predict(kernel, x):
    y = (4 * x.sum(-1)).sin()
    model = Model(x, y, copy.deepcopy(kernel)).to(x.device, x.dtype)
    loss = model.likelihood(model(x)).log_prob(y) / len(y)
    loss.backward()
    with torch.no_grad():
        new = model.eval()(x[:3] + 0.01)
        return torch.cat([loss[None], model.likelihood.raw_noise.grad, new.mean, new.variance])


@pytest.mark.parametrize("name", WORKING)
def test_a_kernel_trains_and_predicts_in_float32(name):
    kernel = WORKING[name]()
    x = X if name in ("cpace", "nystrom", "separable") else X[::13]
    with watch(has_float64=False):
        found = step_and_predict(kernel, x.to(NAME))
    expected = step_and_predict(kernel, x.double())
    torch.testing.assert_close(found.cpu().double(), expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", REFUSED)
def test_what_needs_float64_says_so(name):
    kernel = REFUSED[name]()
    with watch(has_float64=False), pytest.raises(ValueError, match=f"{name}.*has no float64"):
        step_and_predict(kernel, X.to(NAME))
