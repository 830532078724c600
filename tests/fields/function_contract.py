"""What every field and mean must do, and stock models to train them in."""

import copy
import pickle

import gpytorch
import pytest
import torch
from torch.testing import assert_close


def draw(*shape, seed=0):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def shaken(module):
    """The module in float64, moved off its constant start."""
    with torch.no_grad():
        for seed, parameter in enumerate(module.double().parameters()):
            parameter += draw(*parameter.shape, seed=seed) - 0.5
    return module


class FunctionContract:
    """Subclasses give a `make` fixture, which builds a module of three input columns."""

    def inputs(self, *shape):
        return draw(*shape, 3)

    def test_gradcheck(self, make):
        module, x = shaken(make()), self.inputs(4)
        parameters = dict(module.named_parameters())

        def call(first_two, *values):
            inputs = torch.cat([first_two, x[:, 2:]], dim=-1)
            return torch.func.functional_call(
                module, dict(zip(parameters, values, strict=True)), inputs
            )

        assert torch.autograd.gradcheck(call, (x[:, :2].requires_grad_(), *parameters.values()))

    def test_dtypes_and_batches(self, make):
        module, x = shaken(make()), self.inputs(2, 3, 3)
        expected = module(x)
        assert_close(expected[1, 2], module(x[1, 2]))
        assert_close(expected[1, 2, :1], module(x[1, 2, :1]))
        assert len(module(x[0, 0, :0])) == 0
        assert_close(module(x.float()), expected.float())
        assert_close(module.float()(x.float()), expected.float())

    def test_copies(self, make):
        module, fresh, x = shaken(make()), make().double(), self.inputs(5)
        expected = module(x)
        fresh.load_state_dict(module.state_dict())
        for other in (fresh, copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
            assert torch.equal(other(x), expected)
            assert log_prior(other) == log_prior(module)
            assert repr(other) == repr(module)

    def test_makes_nothing_off_the_device_of_its_inputs(self, make):
        module, x = shaken(make()), self.inputs(5)
        with torch.device("meta"):
            values, prior = module(x), log_prior(module)
        assert torch.equal(values, module(x))
        assert prior == log_prior(module)

    @pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
    def test_cuda(self, make):
        module, x = shaken(make()), self.inputs(5)
        moved = copy.deepcopy(module).cuda()
        assert_close(moved(x.cuda()), module(x).cuda())
        assert log_prior(moved) == pytest.approx(log_prior(module))

    def test_leaves_the_global_random_state_alone(self, make):
        state = torch.get_rng_state()
        first, second = make(), make()
        assert torch.equal(torch.get_rng_state(), state)
        assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)


def log_prior(module):
    priors = module.named_priors()
    return sum(prior.log_prob(read(owner)).sum().item() for _, owner, prior, read, _ in priors)


class Exact(gpytorch.models.ExactGP):
    def __init__(self, x, y, mean, kernel):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean, self.kernel = mean, kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


class Variational(gpytorch.models.ApproximateGP):
    def __init__(self, x, mean, kernel):
        q = gpytorch.variational.CholeskyVariationalDistribution(len(x), mean_init_std=0)
        super().__init__(gpytorch.variational.VariationalStrategy(self, x, q))
        self.mean, self.kernel = mean, kernel

    forward = Exact.forward


def stock_model(kind, x, y, mean, kernel):
    """Return a float64 model and a function that computes its loss."""
    if kind == "exact":
        model = Exact(x, y, mean, kernel)
        objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    else:
        model = Variational(x[::3].clone(), mean, kernel)
        likelihood = gpytorch.likelihoods.GaussianLikelihood()
        objective = gpytorch.mlls.VariationalELBO(likelihood, model, num_data=len(x))
    objective.double()

    def loss():
        with torch.random.fork_rng():
            return -objective(model(x), y)

    return model, loss


def assert_trains(part, model, loss, x):
    """Training `part` alone must move all its parameters and lower the loss."""
    if isinstance(model, Variational):
        loss()  # The variational distribution starts at the prior, which hides the kernel.
        shaken(model.variational_strategy._variational_distribution)
    before, start = loss().item(), copy.deepcopy(list(part.parameters()))
    optimizer = torch.optim.Adam(part.parameters(), lr=0.01)
    for _ in range(8):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
    assert loss() < before
    assert not any(map(torch.equal, start, part.parameters()))
    assert model.eval()(x[:5]).variance.isfinite().all()
