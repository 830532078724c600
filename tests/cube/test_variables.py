"""Several variables in `CubeGP` and in a stock `ExactGP`, against dense cokriging."""

import gpytorch
import pytest
import torch
from gpytorch.kernels import IndexKernel, MaternKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ZeroMean
from torch.distributions import MultivariateNormal

import gpfda_torch as gf

pytestmark = pytest.mark.filterwarnings("ignore:Sparse invariant checks")  # IndexKernel's
NOISE = 0.02


class Cube:
    """Pixels a hundredth of a unit apart, with columns x, y, a covariate and the index."""

    def __init__(self, variables, side, dates):
        random = torch.Generator().manual_seed(0)
        grid = torch.cartesian_prod(*[torch.arange(side).double() / 100] * 2)
        places = torch.column_stack([grid, torch.sin(40 * grid.sum(1)) / 100])
        self.sites = torch.cat(
            [torch.nn.functional.pad(places, (0, 1), value=v) for v in range(variables)]
        )
        self.times = torch.arange(dates).double()
        self.x = torch.column_stack(
            [self.sites.repeat(dates, 1), self.times.repeat_interleave(len(self.sites))]
        )
        terms = []
        for length, loadings in ((0.02, [1, -0.9, 0.8, 1]), (0.1, [1, 0.9, -0.8, 1])):
            between = IndexKernel(variables, active_dims=[3]).initialize(
                covar_factor=torch.tensor(loadings)[:variables, None],
                var=torch.full((variables,), 0.1),
            )
            space = MaternKernel(0.5, active_dims=[0, 1, 2]).initialize(lengthscale=length)
            time = MaternKernel(0.5, active_dims=[4]).initialize(lengthscale=50 * length)
            terms.append(gf.kernels.SeparableKernel(space, between, time))
        self.kernel = gf.kernels.SumKernel(*terms).double()
        self.likelihood = GaussianLikelihood().double().initialize(noise=NOISE)
        self.covariance = self.dense()
        white = torch.randn(len(self.x), generator=random, dtype=torch.float64)
        self.y = torch.linalg.cholesky(self.covariance.detach()) @ white
        east, north, _, index, day = self.x.T
        self.gap = (torch.sin(25 * east + 2 * day) * torch.cos(20 * north - day**2) > 0.15) & (
            index == 0
        )

    def dense(self):
        total = self.likelihood.noise * torch.eye(len(self.x))
        distance = torch.cdist(
            *[self.sites[:, :3]] * 2, compute_mode="donot_use_mm_for_euclid_dist"
        )
        lag, index = (self.times[:, None] - self.times).abs(), self.sites[:, 3].long()
        for space, between, time in (term.kernels for term in self.kernel.kernels):
            b = between.covar_factor @ between.covar_factor.T + between.var.diag()
            in_space = (-distance / space.lengthscale).exp() * b[index][:, index]
            total = total + torch.kron((-lag / time.lengthscale).exp(), in_space)
        return total

    def model(self):
        values = self.y.where(~self.gap, torch.nan).view(len(self.times), -1)
        return gf.CubeGP(self.sites, self.times, values, ZeroMean(), self.kernel, self.likelihood)

    @torch.no_grad()
    def kriged(self, given):
        cross = self.covariance[given][:, self.gap]
        weights = torch.linalg.solve(self.covariance[given][:, given], cross)
        return self.y[given] @ weights, self.covariance.diag()[self.gap] - (weights * cross).sum(0)


class Stock(gpytorch.models.ExactGP):
    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))


def test_likelihoods_gradients_and_means_are_those_of_dense_cokriging():
    cube = Cube(3, 5, 3)
    seen, model = ~cube.gap, cube.model()
    x, y = cube.x[seen], cube.y[seen]
    stock = Stock(x, y, cube.likelihood)
    stock.kernel = cube.kernel
    parameters = list(model.parameters())
    expected = MultivariateNormal(0 * y, cube.covariance[seen][:, seen]).log_prob(y) / len(y)
    gradients = torch.autograd.grad(expected, parameters)
    for found in (
        model(),
        gpytorch.ExactMarginalLogLikelihood(cube.likelihood, stock)(stock(x), y),
    ):
        torch.testing.assert_close(found, expected)
        torch.testing.assert_close(
            torch.autograd.grad(found, parameters), gradients, atol=1e-6, rtol=1e-5
        )
    for found in (model.predict()[0].flatten()[cube.gap], stock.eval()(cube.x[cube.gap]).mean):
        torch.testing.assert_close(found, cube.kriged(seen)[0], atol=1e-5, rtol=0)


@pytest.mark.parametrize(("variables", "side"), [(2, 17), (4, 12)])
def test_patches_and_neighbours_hold_the_other_variables_of_a_place(variables, side):
    cube = Cube(variables, side, 3)
    model = cube.model()
    sites = model._block_sites.gather(1, model._block_cells // model._block_dates.size(1))
    patches = [
        own[present].unique() for own, present in zip(sites, model._block_present, strict=True)
    ]
    places = sum(len((own % side**2).unique()) for own in patches)
    assert sum(map(len, patches)) > 0.85 * variables * places

    mean, variance = (own.flatten()[cube.gap] for own in model.predict(noisy=True))
    exact, least = cube.kriged(~cube.gap)
    alone = cube.kriged(~cube.gap & (cube.x[:, 3] == 0))[1]
    assert (variance > least - 1e-6).all()
    assert variance.mean() < min(1.25 * least.mean(), 0.7 * alone.mean())
    assert (mean - exact).square().mean() < 0.3 * least.mean()


@pytest.mark.parametrize("index", [0.5, -1, 2])
def test_an_index_that_names_no_variable_is_refused(index):
    cube = Cube(2, 3, 2)
    cube.sites[0, 3] = index
    with pytest.raises(ValueError, match=r"column 3 of sites .* from 0 to 1"):
        cube.model()
