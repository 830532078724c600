"""`KeOpsKernel` with hyperparameters that Pyro samples."""

import gpytorch
import pytest
import torch
from gpytorch import kernels as gk
from gpytorch.priors import LogNormalPrior
from torch.testing import assert_close

from gpfda_torch.kernels import KeOpsKernel
from gpfda_torch.kernels.keops_formulas import formula_of
from tests.fields.function_contract import Exact, draw

pyro = pytest.importorskip("pyro")

X, Y = draw(20, 2), draw(20, 1)[:, 0].sin()


def scaled(kind):
    base = kind(ard_num_dims=2, lengthscale_prior=LogNormalPrior(-1.0, 0.5))
    return gk.ScaleKernel(base, outputscale_prior=LogNormalPrior(0.0, 0.5)).double()


def sampled(kernel, values):
    """`kernel` as Pyro makes it, when it draws these values for the priors."""
    names = [name for name, *_ in kernel.named_priors()]
    return pyro.condition(kernel.pyro_sample_from_prior, dict(zip(names, values, strict=True)))()


@pytest.mark.parametrize("kind", [gk.MaternKernel, gk.RQKernel], ids=["formula", "none"])
def test_products_and_their_gradients_in_the_samples_equal_dense(kind):
    values = [X.new_tensor(value).requires_grad_() for value in (1.7, [[0.3, 0.6]])]
    found = sampled(KeOpsKernel(scaled(kind), "torch"), values)(X) @ Y
    expected = sampled(scaled(kind), values)(X).to_dense() @ Y
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(own @ Y, values) for own in (found, expected)))


def test_a_sampled_kernel_keeps_its_formula():
    kernel = scaled(gk.MaternKernel).pyro_sample_from_prior()
    formula = formula_of(kernel, X)
    assert_close(formula.submatrix(formula.features, formula.features, X), kernel(X).to_dense())


def test_nuts_and_its_predictions_equal_those_of_the_base_kernel():
    def predictions(kernel):
        model = Exact(X, Y, gpytorch.means.ZeroMean(), kernel).double()

        def joint():
            random = model.pyro_sample_from_prior()
            pyro.sample("y", random.likelihood(random(X)), obs=Y)

        nuts = pyro.infer.NUTS(joint, step_size=0.1, adapt_step_size=False, max_tree_depth=2)
        chain = pyro.infer.MCMC(nuts, 3, 0, disable_progbar=True)
        with torch.random.fork_rng():
            torch.manual_seed(0)
            chain.run()
        model.pyro_load_from_samples(chain.get_samples())
        posterior = model.eval()((X[:4] + 0.1).expand(3, -1, -1))
        return posterior.mean, posterior.variance

    ours, stock = KeOpsKernel(scaled(gk.MaternKernel), "torch"), scaled(gk.MaternKernel)
    assert_close(predictions(ours), predictions(stock))
