"""The ready-made fields as the functions of the nonstationary kernels."""

import pickle

import gpytorch
import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from torch.testing import assert_close

from gpfda_torch.basis import BSplineBasis
from gpfda_torch.fields import MLPField, SphericalAnisotropy, SplineField
from gpfda_torch.kernels.gibbs import GibbsKernel
from gpfda_torch.kernels.nonstationary import NonstationaryKernel
from gpfda_torch.kernels.varying_scale import VaryingScaleKernel
from tests.kernels.contract import ExactModel, VariationalModel

FIELDS = {
    "spline": lambda *args, **kwargs: SplineField([BSplineBasis((0, 1), 4)] * 2, *args, **kwargs),
    "mlp": lambda *args, **kwargs: MLPField((0, 1), *args, hidden=[4], active_dims=[1], **kwargs),
}
KERNELS = {
    "gibbs": lambda field, **kwargs: GibbsKernel(field(2, **kwargs)),
    "varying scale": lambda field, **kwargs: VaryingScaleKernel(MaternKernel(), field(**kwargs)),
    "nonstationary": lambda field, **kwargs: NonstationaryKernel(
        SphericalAnisotropy(field(3, positive=False, **kwargs), 2), field(**kwargs)
    ),
}


@pytest.fixture(params=[(k, f) for k in KERNELS for f in FIELDS], ids=" with ".join)
def make_kernel(request):
    """Makes the same kernel each time, with fields that are not constant."""

    def make(**kwargs):
        kernel = KERNELS[request.param[0]](FIELDS[request.param[1]], **kwargs).double()
        for parameter in kernel.parameters():
            parameter.data += (
                0.3 * torch.arange(parameter.numel()).view_as(parameter).square().cos()
            )
        return kernel

    return make


@pytest.fixture
def data():
    values = torch.rand(10, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return values[:, :2], values[:, 2]


def test_gradients_batches_and_copies(make_kernel, data):
    kernel, x = make_kernel(penalty=1.0), data[0]
    parameters = list(kernel.parameters())
    assert torch.autograd.gradcheck(lambda *_: kernel(x).to_dense(), parameters, fast_mode=True)
    expected = kernel(x).to_dense()
    assert_close(pickle.loads(pickle.dumps(kernel))(x).to_dense(), expected)
    assert_close(kernel.expand_batch(3)[1](x).to_dense(), expected)
    assert_close(kernel(x.view(2, 5, 2)).to_dense()[1], expected[5:, 5:])
    with torch.device("meta"):
        assert_close(kernel(x).to_dense(), expected)


@pytest.mark.parametrize("variational", [False, True])
def test_the_penalty_reaches_the_loss(make_kernel, data, variational):
    x, y = data

    def loss(kernel):
        if variational:
            model = VariationalModel(x[:4], ScaleKernel(kernel)).double()
            model.variational_strategy.variational_params_initialized.fill_(1)  # or it is random
            objective = gpytorch.mlls.VariationalELBO(model.likelihood, model, len(y))
        else:
            model = ExactModel(x, y, ScaleKernel(kernel)).double()
            objective = gpytorch.ExactMarginalLogLikelihood(model.likelihood, model)
        return -len(y) * objective(model(x), y)

    kernel = make_kernel(penalty=3.0)
    splines = [module for module in kernel.modules() if isinstance(module, SplineField)]
    weights = [value for name, value in kernel.named_parameters() if ".weights." in name]
    squares = sum(field.roughness() for field in splines) + sum(w.square().sum() for w in weights)
    assert squares > 0.01
    assert_close(loss(kernel) - loss(make_kernel()), 3.0 * squares / 2)
