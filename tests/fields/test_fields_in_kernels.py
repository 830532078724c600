import copy
import pickle

import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ZeroMean
from torch.testing import assert_close

import gpfda_torch as gf
from gpfda_torch.basis import BSplineBasis
from gpfda_torch.fields import MLPField, SphericalAnisotropy, SplineField
from gpfda_torch.kernels import CPACEKernel, GibbsKernel, NonstationaryKernel, VaryingScaleKernel
from tests.fields.function_contract import assert_trains, draw, log_prior, shaken, stock_model
from tests.storage.cases import save

CUBIC = BSplineBasis((0, 1), 5)
X = draw(24, 2)
Y = torch.sin(9 * X[:, 0] ** 2) * (1 + X[:, 1])


def spline(*args, **kwargs):
    return SplineField(CUBIC, *args, active_dims=-1, **kwargs)


def mlp(*args, **kwargs):
    return MLPField((0, 1), *args, hidden=[4], active_dims=-1, **kwargs)


KERNELS = {
    "gibbs": lambda field: GibbsKernel(field(2, initial=0.3)),
    "isotropic gibbs": lambda field: GibbsKernel(field(1, initial=0.3)),
    "covariate": lambda field: GibbsKernel(field(1, initial=0.3), num_dims=1),
    "nonstationary": lambda field: NonstationaryKernel(
        SphericalAnisotropy(field(3, positive=False), 2), field()
    ),
    "scale": lambda field: VaryingScaleKernel(RBFKernel(active_dims=[0]), field()),
    "cpace": lambda field: CPACEKernel(
        field(2, initial=[1, -0.5], positive=False, scalar_input=True), [RBFKernel(), RBFKernel()]
    ),
}


@pytest.mark.parametrize("kind", ["exact", "variational"])
@pytest.mark.parametrize("field", [spline, mlp])
@pytest.mark.parametrize("name", KERNELS)
def test_trains_in_a_stock_model(name, field, kind):
    kernel = KERNELS[name](field)
    assert_trains(kernel, *stock_model(kind, X, Y, ZeroMean(), kernel), X)


@pytest.mark.parametrize("name", KERNELS)
def test_batches_of_inputs(name):
    kernel, x = shaken(KERNELS[name](spline)), draw(3, 3, 2)
    assert_close(kernel(x).to_dense()[1], kernel(x[1]).to_dense())


@pytest.mark.parametrize("kind", ["exact", "variational"])
@pytest.mark.parametrize("name", KERNELS)
def test_the_penalty_reaches_the_loss_once(name, kind):
    def loss_and_fields(penalty):
        inner = KERNELS[name](lambda *args, **kwargs: spline(*args, **kwargs, penalty=penalty))
        kernel = shaken(ScaleKernel(inner) + RBFKernel())
        loss = stock_model(kind, X, Y, ZeroMean(), kernel)[1]()
        return loss, [module for module in kernel.modules() if isinstance(module, SplineField)]

    def gradients(value, fields):
        coefficients = [field.expansion.coefficients for field in fields]
        return torch.cat([g.flatten() for g in torch.autograd.grad(value, coefficients)])

    (plain, plain_fields), (penalised, fields) = loss_and_fields(0), loss_and_fields(0.3)
    coefficients = [field.expansion.coefficients for field in fields]
    term = 0.3 / 2 * sum((c.T @ CUBIC.penalty() @ c).trace() for c in coefficients) / len(X)
    assert term > 0.01
    assert_close(penalised - plain, term)
    change = gradients(penalised, fields) - gradients(plain, plain_fields)
    assert_close(change, gradients(term, fields))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kernel", [GibbsKernel, NonstationaryKernel])
def test_a_covariate_is_no_distance_axis(kernel, dtype):
    field = SplineField(BSplineBasis((0, 1e6), 5), 3, positive=False, active_dims=2)
    sigma = shaken(SphericalAnisotropy(field, 2)).to(dtype)
    function = sigma.lengthscale if kernel is GibbsKernel else sigma
    x = (draw(8, 3) * torch.tensor([1, 1, 1e6])).to(dtype).requires_grad_()
    found = kernel(function, num_dims=2)(x).to_dense()
    expected = kernel(lambda _: function(x))(x[:, :2]).to_dense()
    assert_close(found, expected)
    leaves = [x, field.expansion.coefficients]
    assert_close(*(torch.autograd.grad(k.sum(), leaves) for k in (found, expected)))


def sharing(field):
    inner = VaryingScaleKernel(RBFKernel(), field)
    return VaryingScaleKernel(RBFKernel(), field) + ScaleKernel(VaryingScaleKernel(inner, field))


@pytest.mark.parametrize("kind", ["exact", "variational", "vecchia"])
def test_a_shared_field_is_penalised_once(kind):
    def loss_and_field(penalty):
        field = shaken(spline(penalty=penalty))
        parts = X, Y, ZeroMean(), sharing(field)
        if kind == "vecchia":
            return -gf.VecchiaGP(*parts, GaussianLikelihood(), 6).double()(), field
        return stock_model(kind, *parts)[1](), field

    (plain, plain_field), (penalised, field) = loss_and_field(0), loss_and_field(0.3)
    c = field.expansion.coefficients
    term = 0.3 / 2 * (c.T @ CUBIC.penalty() @ c).trace() / len(X)
    assert term > 0.01
    assert_close(penalised - plain, term)
    (without,) = torch.autograd.grad(plain, plain_field.expansion.coefficients)
    assert_close(torch.autograd.grad(penalised, c)[0] - without, torch.autograd.grad(term, c)[0])


@pytest.mark.parametrize(
    "make", [lambda: spline(penalty=0.3), lambda: MLPField((0, 1), active_dims=[0], penalty=0.3)]
)
def test_a_penalty_counts_once_in_each_model_part_and_copy(make, tmp_path):
    field = shaken(make())
    kernel, other = sharing(field), sharing(field)
    save(kernel, tmp_path / "kernel.gpfda")
    copies = copy.deepcopy(kernel), pickle.loads(pickle.dumps(kernel))
    assert log_prior(field) < 0
    for holder in (kernel, other, *kernel.kernels, *copies, gf.load(tmp_path / "kernel.gpfda")):
        assert_close(log_prior(holder), log_prior(field))
    assert_close(log_prior(kernel + sharing(copy.deepcopy(field))), 2 * log_prior(field))
