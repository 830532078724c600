"""Standard errors against a dense Hessian in the natural parameters."""

import numpy as np
import pytest
import torch
from gpytorch import kernels as gk
from gpytorch.constraints import Interval
from gpytorch.means import ConstantMean
from gpytorch.priors import NormalPrior
from sklearn.exceptions import ConvergenceWarning

import gpfda_torch as gf

NAMES = ["noise variance", "kernel.outputscale", "kernel.base_kernel.lengthscale"]


def waves(size=50, noise=0.2):
    random = np.random.default_rng(0)
    x = np.sort(random.uniform(0, 10, size))
    covariance = np.exp(-(np.subtract.outer(x, x) ** 2) / 2)
    f = random.multivariate_normal(np.zeros(size), covariance, 3)
    return x, 3 + f + random.normal(scale=noise, size=f.shape)


def scaled(**settings):
    return gk.ScaleKernel(gk.RBFKernel(**settings))


def dense_errors(x, y, values, penalty=lambda values: 0):
    """For the noise, the mean, the variance and a length scale for each column."""
    x, y = torch.tensor(x).view(len(x), -1), torch.tensor(y)

    def loss(values):
        distance = ((x[:, None] - x) / values[3:]).square().sum(-1)
        covariance = values[2] * (-distance / 2).exp() + values[0] * torch.eye(len(x))
        normal = torch.distributions.MultivariateNormal(values[1].expand(len(x)), covariance)
        return penalty(values) - normal.log_prob(y).sum()

    return torch.autograd.functional.hessian(loss, torch.tensor(values)).inverse().diag().sqrt()


@pytest.mark.parametrize(("x_unit", "y_unit"), [(1, 1), (1e5, 1e-6), (1e-4, 1e6)])
def test_equal_dense_in_any_units(x_unit, y_unit):
    x, y = waves()
    model = gf.GPR(scaled(), ConstantMean()).fit(x * x_unit, y * y_unit)
    before = model.summary()
    with torch.device("meta"):
        table = model.standard_errors()
    units = np.array([y_unit**2, y_unit, y_unit**2, x_unit])
    expected = dense_errors(x, y, table["value"].to_numpy() / units)
    np.testing.assert_allclose(table["std_error"] / units, expected, rtol=2e-3)
    assert (table["note"] == "").all()
    assert before.equals(model.summary())


def test_priors_count():
    x, y = waves()
    model = gf.GPR(scaled(lengthscale_prior=NormalPrior(1.0, 0.05)), ConstantMean()).fit(x, y)
    table = model.standard_errors()
    expected = dense_errors(
        x, y, table["value"].to_numpy(copy=True), lambda v: 200 * (v[3] - 1) ** 2
    )
    np.testing.assert_allclose(table["std_error"], expected, rtol=2e-3)


def test_structured_solver_equals_dense(monkeypatch):
    monkeypatch.setattr("gpfda_torch.inference.likelihood.dense.SHORT", 0)
    x = np.mgrid[0:5:8j, 0:5:7j].reshape(2, -1).T
    y = np.sin(x).prod(-1) + np.random.default_rng(0).normal(scale=0.1, size=(1, 56))
    parts = (gk.RBFKernel(active_dims=[k]) for k in range(2))
    model = gf.GPR(gk.ScaleKernel(gf.kernels.SeparableKernel(*parts)), ConstantMean()).fit(x, y)
    monkeypatch.delattr("gpfda_torch.inference.likelihood.dense.log_likelihood")
    table = model.standard_errors()
    expected = dense_errors(x, y, table["value"].to_numpy(copy=True))
    np.testing.assert_allclose(table["std_error"], expected, rtol=2e-3)


@pytest.mark.parametrize(
    "method",
    [gf.SubsetOfData(50), gf.Vecchia(30), gf.Nystrom(25), gf.KeOps("torch")],
    ids=repr,
)
def test_approximations_come_close(method):
    exact = gf.GPR(scaled()).fit(*waves()).standard_errors().loc[NAMES]
    table = gf.GPR(scaled(), inference=method).fit(*waves()).standard_errors()
    found = table.loc[table["note"] == "", "std_error"]
    np.testing.assert_allclose(found, exact["std_error"], rtol=0.1)


def notes(model):
    table = model.standard_errors()
    assert (table["std_error"].isna() == (table["note"] != "")).all()
    return table["note"]


def test_fixed_values_have_none():
    assert notes(gf.GPR(noise_variance=0.04).fit(*waves())).tolist() == ["fixed", "fixed", "", ""]
    frozen = gf.GPR(scaled().requires_grad_(False), noise_variance=0.04).fit(*waves())
    assert (notes(frozen) == "fixed").all()


def test_bounds_are_named():
    x, y = waves()
    capped = gf.GPR(scaled(lengthscale_constraint=Interval(0.1, 0.6))).fit(x, y)
    assert notes(capped)[NAMES].tolist() == ["", "", "at a bound"]
    assert notes(gf.GPR().fit(x, np.sin(x)))["noise variance"] == "at a bound"


def test_what_the_data_cannot_tell_is_named():
    x, y = waves()
    table = gf.GPR(gk.ScaleKernel(scaled())).fit(x, y).standard_errors()
    assert table["note"].tolist() == ["", "fixed", "not identified", "not identified", ""]
    plain = gf.GPR(scaled()).fit(x, y).standard_errors()
    np.testing.assert_allclose(*(t["std_error"].iloc[[0, -1]] for t in (table, plain)), rtol=1e-2)
    idle = gf.GPR().fit(np.column_stack([x, np.ones_like(x)]), y)
    assert notes(idle).tolist() == ["", "fixed", "", "", "not identified"]


def test_warns_away_from_a_maximum():
    model = gf.GPR().fit(*waves())
    model.converged_ = False
    with pytest.warns(ConvergenceWarning, match="only at a maximum"):
        model.standard_errors()
