"""Every kernel, mean, prior and constraint that a user may choose, unfitted but not as new."""

import gpytorch.constraints as c
import gpytorch.kernels as k
import gpytorch.means as m
import gpytorch.priors as p
import numpy as np
import torch
from torch import nn

import gpfda_torch as gf
from gpfda_torch import fields, kernels, means
from gpfda_torch.basis import BSplineBasis, FourierBasis
from gpfda_torch.fields.axis_aligned import AxisAlignedAnisotropy
from gpfda_torch.inference.likelihood.priors import InverseGammaPrior, log_prior
from gpfda_torch.inference.methods.site_nystrom import SiteNystrom
from gpfda_torch.inference.methods.vecchia.sites import SiteVecchia
from gpfda_torch.kernels.gibbs import GibbsMixtureKernel
from gpfda_torch.kernels.learned_exponent import LearnedExponentKernel
from gpfda_torch.models.common.trends import NearestMean
from gpfda_torch.models.scalar_on_function.covariance import Empirical, FromMGPR
from gpfda_torch.models.scalar_on_function.covariates import CovariateGrids

# The last column is whole numbers, so it can also be a task or an output.
X = torch.tensor([[0.1, 0.0], [0.5, 1.0], [0.8, 0.0]], dtype=torch.float64)


def _spline(outputs, **settings):
    return fields.SplineField(BSplineBasis((0, 1), 4), outputs, active_dims=[0], **settings)


def _ours():
    shared, gamma = k.RBFKernel(), p.GammaPrior(2.0, 3.0)
    return [
        kernels.AnisotropicKernel(shared, 2, ratio_prior=gamma),
        kernels.ConvolutionKernel(2, lags=True, shared_scale_prior=p.NormalPrior(0.0, 2.0)),
        kernels.FunctionalKernel(shared, [0.0, 1.0]),
        kernels.GeocentricKernel(kernels.TaperKernel()),
        kernels.GibbsKernel(fields.MLPField([(0, 1), (0, 1)], 2, hidden=[2], penalty=0.1)),
        GibbsMixtureKernel(_spline(4, penalty=0.5), 2),
        kernels.KeOpsKernel(shared, backend="torch"),
        kernels.GeneralMaternKernel(learn_nu=True, nu_prior=gamma) * kernels.GeneralMaternKernel(),
        kernels.NonstationaryKernel(fields.SphericalAnisotropy(_spline(3, positive=False), 2)),
        kernels.NonstationaryKernel(AxisAlignedAnisotropy(_spline(2, positive=False), 2)),
        kernels.NystromKernel(kernels.PoweredExponentialKernel(), X[:2] + 0.1),
        kernels.SeparableKernel(k.RBFKernel(active_dims=[0]), k.LinearKernel(active_dims=[1])),
        kernels.VaryingScaleKernel(
            shared, nn.Sequential(nn.Linear(2, 1, bias=False), nn.Softplus(), nn.Flatten(-2))
        ),
        LearnedExponentKernel() + kernels.WhiteKernel(),
        kernels.CPACEKernel(_spline(2), [shared, shared]),
        means.BasisMean(FourierBasis((0, 1), 3), active_dims=[0]) + means.FixedMean(2.0),
        means.ConcurrentMean(BSplineBasis((0, 1), 4), covariate_dims=[1]),
        means.FunctionOnScalarMean(BSplineBasis((0, 1), 4), [1]),
        means.PerOutputMean([means.TabulatedMean([0, 2], [1, 5]), m.ConstantMean()]),
        NearestMean(X + 0.1, X[:, 0]),
        # The pickles of 0.1.0 know those above by their places.
        kernels.SumKernel(shared, kernels.WhiteKernel()) * k.LinearKernel(),
    ]


def _stock():
    one = torch.tensor(1.0)
    logarithmic = c.GreaterThan(0.01, transform=torch.exp, inv_transform=torch.log)
    tasks = p.LKJCovariancePrior(2, 1.5, p.SmoothedBoxPrior(0.1, 5.0))
    return [
        k.ScaleKernel(
            k.MaternKernel(1.5, ard_num_dims=2, lengthscale_prior=p.LogNormalPrior(0.0, 1.0)),
            outputscale_prior=p.HalfCauchyPrior(2.0),
            outputscale_constraint=c.Interval(0.1, 9.0, initial_value=2.0),
        ),
        k.PeriodicKernel(period_length_prior=p.UniformPrior(0.0, 9.0)),
        k.CosineKernel(period_length_prior=p.HalfNormalPrior(1.0)),
        k.LinearKernel(variance_prior=p.HorseshoePrior(1.0), variance_constraint=logarithmic),
        k.PolynomialKernel(2, offset_prior=InverseGammaPrior(one, one)),
        k.ConstantKernel(constant_prior=p.NormalPrior(0.0, 1.0, transform=torch.log)),
        k.RQKernel(alpha_constraint=c.LessThan(9.0, initial_value=2.0)).requires_grad_(False),
        k.RBFKernel(
            ard_num_dims=2,
            batch_shape=torch.Size([2]),
            lengthscale_prior=p.MultivariateNormalPrior(torch.ones(2), torch.eye(2) + 1),
        ),
        k.IndexKernel(2, prior=tasks, active_dims=[1]),
        k.ArcKernel(k.MaternKernel(), ard_num_dims=2, radius_prior=p.GammaPrior(2.0, 1.0)),
        k.SpectralMixtureKernel(2, ard_num_dims=2) + k.PiecewisePolynomialKernel(),
        k.GaussianSymmetrizedKLKernel(),
        k.RFFKernel(3, 2),
        k.MultitaskKernel(k.RBFKernel(), 2),
        m.ConstantMean(constant_prior=p.NormalPrior(1.0, 2.0)),
        m.LinearMean(2),
        m.ZeroMean(),
    ]


def parts():
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(0)
        modules = nn.ModuleList([*_ours(), *_stock()]).double()
        for parameter in modules.parameters():
            parameter += 0.1 * torch.rand_like(parameter)
    methods = [gf.Nystrom(3), gf.SubsetOfRegressors(3), gf.SubsetOfData(3), gf.Vecchia(3)]
    methods += [gf.KeOps("torch"), SiteNystrom(gf.Nystrom(3)), SiteVecchia(3)]
    curves = torch.arange(16.0).double().square().sin().view(4, 4)
    layout = CovariateGrids([X[:2, 0], X[1:, 0]], None)
    covariances = [Empirical(layout), FromMGPR(layout, curves, gf.MGPR())]
    return {"modules": modules, "methods": methods, "covariances": covariances}


@torch.no_grad()
def evaluate_parts(found):
    values = [module(X).to_dense() for module in found["modules"]]
    with_priors = [module for module in found["modules"] if list(module.named_priors())]
    values += [log_prior(module) for module in with_priors]
    return np.concatenate([own.numpy().ravel() for own in values])
