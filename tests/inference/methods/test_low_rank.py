"""Subset of regressors, Nyström and the choice of inducing points."""

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import ConstantMean
from torch.testing import assert_close

from gpfda_torch import GPR, choose_inducing_points
from gpfda_torch.inference.likelihood.method import GPModel, Replicates
from gpfda_torch.inference.methods.inducing import SELECTIONS
from gpfda_torch.inference.methods.low_rank import Nystrom, SubsetOfRegressors
from gpfda_torch.kernels import KeOpsKernel, NystromKernel
from gpfda_torch.operators.linalg import chunking
from tests.kernels.contract import ExactModel
from tests.kernels.test_nystrom import (
    LargestTensor,
    assert_same_gradients,
    dense,
    log_likelihood,
    rand,
)

METHODS = {
    "sr": SubsetOfRegressors,
    "variance": Nystrom,
    "diagonal": lambda *args, **kwargs: Nystrom(*args, **kwargs, correction="diagonal"),
}


def make_model(method, n):
    x = rand(n, 3)
    data = Replicates(x, (4 * x[:, 0]).sin() + 0.1 * rand(2, n), 0.01 * rand(n))
    kernel = ScaleKernel(MaternKernel(active_dims=[2, 0])).double()
    model = GPModel(ConstantMean(), method._wrap(kernel, [data], seed=0)).double()
    model.likelihood.noise = 0.05
    return model, data


def by_definition(kernel, model, data, new):
    noisy, residuals = (
        dense(kernel, data.x, data.x) + model.noise(data).diag(),
        model.residuals(data),
    )
    density = torch.distributions.MultivariateNormal(0 * residuals[0], noisy).log_prob(residuals)
    cross = dense(kernel, new, data.x)
    gain = torch.linalg.solve(noisy, cross.mT)
    return density.sum(), residuals @ gain, dense(kernel, new, new, True) - cross @ gain


@pytest.fixture
def streamed(monkeypatch):
    monkeypatch.setattr("gpfda_torch.kernels.nystrom._MAX_STORED_ENTRIES", 0)
    monkeypatch.setattr(chunking, "_CHUNK_ENTRIES", 200)
    monkeypatch.setattr("gpfda_torch.operators.nystrom.streamed_gram._PANEL_COLUMNS", 3)


@pytest.mark.parametrize("is_streamed", [False, True])
@pytest.mark.parametrize("name", METHODS)
def test_equals_the_dense_formulas(name, is_streamed, request):
    if is_streamed:
        request.getfixturevalue("streamed")
    method = METHODS[name](8, learn_inducing_points=True)
    model, data = make_model(method, 60)
    data = data.take(torch.arange(63) % 60)
    new = torch.cat([2 * rand(40, 3), data.x[:3]])
    density, mean, covariance = by_definition(model.covar_module, model, data, new)
    objective = method._objective(model, [data, data], seed=0)
    assert_same_gradients(objective.log_likelihood(), 2 * density, list(model.parameters()))
    with torch.no_grad():
        assert_close(tuple(method._latent(model, data, new, 0)), (mean, covariance.diagonal()))
        assert_close(method._joint(model, data, new, 0), (mean, covariance))


@pytest.mark.parametrize("selection", SELECTIONS)
@pytest.mark.parametrize("name", METHODS)
@torch.no_grad()
def test_converges_to_exact(name, selection):
    errors = []
    for m in (5, 30, 120):
        torch.manual_seed(0)
        method = METHODS[name](m, selection)
        (model, data), new = make_model(method, 120), rand(10, 3)
        density, mean, covariance = by_definition(model.covar_module.base_kernel, model, data, new)
        latent = method._latent(model, data, new, 0)
        actual = (method._objective(model, [data], 0).log_likelihood(), *latent)
        pairs = zip(actual, (density, mean, covariance.diagonal()), strict=True)
        errors.append(torch.stack([(a - b).abs().max() for a, b in pairs]))
    assert (torch.stack(errors).diff(dim=0) < 0).all()
    # Even on all the inputs, the subset of regressors lacks some variance between them.
    assert (errors[2] < torch.tensor([1e-6, 1e-6, 1e-3 if name == "sr" else 1e-6])).all()


@pytest.mark.parametrize("name", [*METHODS, "matrix-free kernel"])
def test_the_tall_matrix_is_never_held(name, streamed, monkeypatch):
    monkeypatch.setattr(chunking, "_CHUNK_ENTRIES", 20_000)
    n, m, saved = 3000, 50, {}
    method = METHODS.get(name, Nystrom)(m, "random")
    model, data = make_model(method, n)

    def keep(tensor):
        saved[tensor.untyped_storage().data_ptr()] = tensor.numel()
        return tensor

    with LargestTensor() as largest:
        with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
            if name in METHODS:
                value = method._objective(model, [data], 0).log_likelihood()
            else:
                base = KeOpsKernel(MaternKernel(), backend="torch")
                stock = ExactModel(data.x, data.y[0], NystromKernel(base, data.x[:m])).double()
                value = log_likelihood(stock)
        value.backward()
        with torch.no_grad():
            new = rand(n, 3)
            _ = (
                method._latent(model, data, new, 0)
                if name in METHODS
                else stock.eval()(new).variance
            )
    assert largest.entries < n * m / 4
    assert sum(saved.values()) < n * m


@pytest.mark.parametrize("correction", [None, "variance", "diagonal"])
def test_a_matrix_free_base_kernel_changes_nothing(correction, streamed):
    x, y, new, base = rand(70, 2), rand(70), rand(30, 2), MaternKernel()
    stored, free = (
        ExactModel(x, y, ScaleKernel(NystromKernel(kernel, x[:8], correction))).double()
        for kernel in (base, KeOpsKernel(base, backend="torch"))
    )
    assert_same_gradients(log_likelihood(free), log_likelihood(stored), list(base.parameters()))
    actual, expected = free.eval()(new), stored.eval()(new)
    assert_close((actual.mean, actual.variance), (expected.mean, expected.variance))


@pytest.mark.parametrize("selection", SELECTIONS)
def test_inducing_points_are_distinct_inputs_and_repeat(selection):
    x, kernel = rand(100, 2).repeat(3, 1), MaternKernel(nu=0.5).double()
    state = torch.get_rng_state()
    points = choose_inducing_points(x, 20, selection, kernel, seed=1)
    assert len(points.unique(dim=0)) == 20
    assert (points[:, None] == x).all(-1).any(-1).all()
    assert points.equal(choose_inducing_points(x, 20, selection, kernel, seed=1))
    assert not points.equal(choose_inducing_points(x, 20, selection, kernel, seed=2))
    assert len(choose_inducing_points(x, 150, selection, kernel)) == 100
    assert torch.get_rng_state().equal(state)


def test_inducing_points_depend_on_neither_units_nor_container():
    x = rand(60, 2)
    moved = choose_inducing_points(pd.DataFrame(1e3 * x.numpy() + 1e9), 25, seed=np.int64(0))
    assert_close((moved - 1e9) / 1e3, choose_inducing_points(x, 25))


@pytest.mark.parametrize(("method", "noise"), [(SubsetOfRegressors, None), (Nystrom, 0.01)])
def test_more_points_help_on_a_surface_finer_than_their_spacing(method, noise):
    random = np.random.default_rng(0)
    x = random.permutation(np.indices((16, 15), dtype=float).reshape(2, -1).T)
    covariance = 2 * np.exp(-((x[:, None] - x) ** 2).sum(-1) / 2) + 0.01 * np.eye(240)
    y = random.multivariate_normal(np.zeros(240), covariance, 20, method="cholesky")
    errors = []
    for m in (30, 80):
        model = GPR(ScaleKernel(RBFKernel(ard_num_dims=2)), "zero", method(m), noise_variance=noise)
        predicted = model.fit(x[:216], y[:, :216]).predict(x[216:]).mean
        errors.append(np.mean((predicted - y[:, 216:]) ** 2) / y.var())
    assert errors[1] < errors[0] < 0.8  # a fit that takes everything for noise scores one


def test_each_pivot_has_the_most_variance_left():
    x, kernel = rand(100, 2), MaternKernel().double()
    points = choose_inducing_points(x, 6, "cholesky", kernel)
    for k in range(1, 6):
        kept = dense(NystromKernel(kernel, points[:k], None), x, x).diagonal()
        assert x[kept.argmin()].equal(points[k])
    assert len(choose_inducing_points(x[:, :1], 50, "cholesky", RBFKernel().double())) < 15


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SubsetOfRegressors(0), "not 0"),
        (lambda: Nystrom(5, "grid"), "not 'grid'"),
        (lambda: Nystrom(5, correction=None), "SubsetOfRegressors"),
        (lambda: choose_inducing_points(torch.ones(9), 2, "cholesky"), "needs the kernel"),
        (lambda: choose_inducing_points(torch.ones(9) / 0, 2), "NaN or infinity"),
        (lambda: choose_inducing_points(torch.ones(0, 2), 2), r"not \(0, 2\)"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_freed_memory_is_released_between_chunks(streamed, monkeypatch):
    """Without it, the heap grows to the size of several n x m matrices."""
    releases = []
    monkeypatch.setattr("gpfda_torch.operators.nystrom.root_chunks._CHUNKS_BETWEEN_RELEASES", 2)
    monkeypatch.setattr(
        "gpfda_torch.operators.nystrom.root_chunks.release_freed_memory",
        lambda: releases.append(chunking.release_freed_memory()),
    )
    x, method = rand(60, 2), SubsetOfRegressors(20)
    groups = [Replicates(x, rand(1, 60), None)]
    model = GPModel(ConstantMean(), method._wrap(MaternKernel().double(), groups, 0)).double()
    log_likelihood = method._objective(model, groups, 0).log_likelihood
    with torch.no_grad():
        log_likelihood()
    assert not releases
    log_likelihood().backward()
    assert releases
