"""Fisher scoring on patches, in torch and compiled, against dense float64 algebra."""

import numpy as np
import pytest
import torch
from gpytorch.likelihoods import GaussianLikelihood
from torch.distributions import MultivariateNormal

from gpfda_torch.cube.compiled.patches import patch_scores as compiled_scores
from gpfda_torch.cube.fit import patches, scores
from gpfda_torch.cube.fit.likelihood import Patches
from gpfda_torch.cube.fit.parameters import Parameters
from gpfda_torch.kernels.mixtures import on_log_scale
from tests.cube.test_algebra import cells, dense, gappy, make_kernel, normal, silence_white_terms

TIMES = torch.tensor([0.0, 1.0, 2.5, 6.0, 7.0]).double()


def make_likelihood(noise):
    likelihood = GaussianLikelihood(noise_constraint=on_log_scale()).double()
    likelihood.noise = noise
    return likelihood


@pytest.fixture(scope="module")
@torch.no_grad()
def case():
    """Two groups of two patches, one of them empty. The derivatives are central differences."""
    kernel, likelihood = make_kernel(TIMES), make_likelihood(0.05)
    parameters, times = Parameters(kernel, likelihood), TIMES[torch.tensor([[0, 1, 3], [1, 2, 4]])]
    sites, values = 3 * normal(2, 2, 11, 3), gappy(2, 2, 11, 3, share=0.2)
    values[1, 0], excess = np.nan, normal(2, 2, 33, seed=8).square()
    seen, real = values.flatten(2).isfinite(), [(0, 0), (0, 1), (1, 1)]

    def covariance():
        blocks = (
            dense(kernel, cells(sites[k], times[k[0]])[seen[k]])
            + (likelihood.noise + excess[k][seen[k]]).diag()
            for k in real
        )
        return torch.block_diag(*blocks)

    def derivative(step):
        parameters.move(step)
        above = covariance()
        parameters.move(-2 * step)
        below = covariance()
        parameters.move(step)
        return (above - below) / (2 * step.sum())

    derivatives = torch.stack(
        [derivative(x) for x in 1e-5 * torch.eye(len(parameters.moved)).double()]
    )
    y, inverse = values[values.isfinite()], covariance().inverse()
    moves = derivatives @ (inverse @ y)
    expected = (
        MultivariateNormal(0 * y, covariance()).log_prob(y),
        (moves @ (inverse @ y) - (derivatives * inverse).sum((1, 2))) / 2,
        moves @ inverse @ moves.T / 2,
    )
    _, index, cut = Patches.of(sites, values)
    tables = parameters.places(sites), *parameters.in_time(kernel.date_pairs(times, times))
    return (
        (*tables, likelihood.noise + excess.gather(2, index), index, cut),
        parameters.jacobian(),
        expected,
    )


@torch.no_grad()
@pytest.mark.parametrize("find", [scores.patch_scores, compiled_scores])
@pytest.mark.parametrize(("large", "error"), [(False, 1e-6), (True, 2e-4)])
def test_density_gradient_and_information_equal_dense(case, find, large, error):
    arguments, jacobian, expected = case
    log_density, gradient, information = find(*arguments, large)
    ours = log_density.sum(), jacobian.T @ gradient, jacobian.T @ information @ jacobian
    torch.testing.assert_close(ours, expected, rtol=error, atol=error)
    assert large == ((ours[0] - expected[0]).abs() > 1e-9)


@pytest.mark.parametrize("spread", [4, 0.02])
def test_large_fits_run_in_float32_unless_the_data_are_redundant(monkeypatch, spread):
    times, points, curves = torch.zeros(1).double(), spread * normal(30, 2), normal(30, 1)
    kernel, dtypes, in_dtype = make_kernel(times), [], scores._in_dtype
    silence_white_terms(kernel)
    sites = torch.nn.functional.pad(points, (0, 1))
    monkeypatch.setattr(patches, "_MANY_CELLS", 30)
    monkeypatch.setattr(scores, "_in_dtype", lambda *a: dtypes.append(a[-1]) or in_dtype(*a))
    source = patches.PatchSource(points.numpy(), times, curves, lambda s, _: sites[s], 1, False)
    patches.fit_to_patches(
        kernel, make_likelihood(1e-5), source, 1, np.random.default_rng(0), False
    )
    assert dtypes == [torch.float32] + [torch.float64] * (spread < 1)


def test_a_few_steps_from_a_poor_start_beat_the_true_parameters(monkeypatch):
    points, kernel, steps, move = 4 * normal(50, 2), make_kernel(TIMES), [], Parameters.move
    sites = torch.nn.functional.pad(points, (0, 1))

    def model(scale, noise):
        covariance = scale * dense(kernel, cells(sites, TIMES)).detach() + noise * torch.eye(250)
        return MultivariateNormal(torch.zeros(250).double(), covariance)

    truth, start, likelihood = model(10, 0.01), model(1, 0.3), make_likelihood(0.3)
    y = truth.scale_tril @ normal(250, seed=5)
    monkeypatch.setattr(Parameters, "move", lambda *a: steps.append(1) or move(*a))
    source = patches.PatchSource(
        points.numpy(), TIMES, y.view(50, 5), lambda s, _: sites[s], 5, True
    )
    patches.fit_to_patches(kernel, likelihood, source, 36, np.random.default_rng(0), False)
    assert len(steps) == 6
    assert start.log_prob(y) + 100 < truth.log_prob(y) < model(1, likelihood.noise).log_prob(y)


def test_a_step_keeps_to_its_limits_and_the_other_parameters_make_up_for_it():
    system, gradient = torch.tensor([[1.0, 0.9], [0.9, 1.0]]), torch.tensor([1.0, 0.9])
    free = patches._limited_step(system, gradient, torch.tensor([5.0, 5.0]))
    torch.testing.assert_close(free, torch.tensor([1.0, 0.0]))
    held = patches._limited_step(system, gradient, torch.tensor([0.2, 5.0]))
    torch.testing.assert_close(held, torch.tensor([0.2, 0.72]))
