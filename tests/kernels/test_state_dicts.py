"""Users keep checkpoints, so the keys and shapes in a `state_dict` never change."""

import pytest
import torch
from gpytorch.kernels import RBFKernel
from gpytorch.means import ConstantMean

from gpfda_torch import fields, kernels, means
from gpfda_torch.basis import BSplineBasis, FourierBasis

SPLINES, WAVES = BSplineBasis((0, 1), 6), FourierBasis((0, 1), 3)


def constrained(name, *shape):
    bounds = {f"{name}_constraint.{side}_bound": () for side in ("lower", "upper")}
    return {name: shape, **bounds}


def within(prefix, entries):
    return {f"{prefix}.{key}": shape for key, shape in entries.items()}


def spline(*args, **kwargs):
    return fields.SplineField(SPLINES, *args, penalty=1.0, **kwargs)


def coefficients(*shape):
    return {"expansion.coefficients": shape}


LENGTHSCALE = constrained("raw_lengthscale", 1, 1)
BASE = within("base_kernel", LENGTHSCALE)
FACTOR = {"active_dims": (1,), **LENGTHSCALE}

CASES = [
    (kernels.AnisotropicKernel(RBFKernel(), 3), {"raw_stretch": (5,), **BASE}),
    (
        kernels.CPACEKernel(spline(1, scalar_input=True), [RBFKernel()]),
        within("eigenfunctions", coefficients(6, 1)) | within("score_kernels.0", LENGTHSCALE),
    ),
    (
        kernels.ConvolutionKernel(4, 2, lags=True, correlated=True),
        {"raw_shared_scale": (4,), "raw_lag": (3, 2), "raw_angle": (6,)}
        | constrained("raw_private_scale", 4)
        | constrained("raw_shared_lengthscale", 4, 2)
        | constrained("raw_private_lengthscale", 4, 2),
    ),
    (kernels.FunctionalKernel(RBFKernel(), [0, 1, 2]), {"weights": (3,), **BASE}),
    (kernels.GeneralMaternKernel(), LENGTHSCALE),
    (
        kernels.GeneralMaternKernel(learn_nu=True, ard_num_dims=2, batch_shape=[3]),
        constrained("raw_lengthscale", 3, 1, 2) | constrained("raw_nu", 3),
    ),
    (kernels.GeocentricKernel(RBFKernel()), BASE),
    (kernels.GibbsKernel(spline(1)), within("lengthscale_fn", coefficients(6, 1))),
    (kernels.KeOpsKernel(RBFKernel()), BASE),
    (
        kernels.NonstationaryKernel(torch.nn.Linear(1, 1, bias=False), spline()),
        {"covariance_fn.weight": (1, 1)} | within("scale_fn", coefficients(6, 1)),
    ),
    (
        kernels.NystromKernel(RBFKernel(), torch.arange(4.0)),
        {"knots.inducing_points": (4, 1), **BASE},
    ),
    (kernels.PoweredExponentialKernel(), LENGTHSCALE),
    (kernels.SeparableKernel(RBFKernel(active_dims=[0])), within("kernels.0", FACTOR)),
    (kernels.SumKernel(RBFKernel()), within("kernels.0", LENGTHSCALE)),
    (kernels.TaperKernel(), LENGTHSCALE),
    (
        kernels.VaryingScaleKernel(RBFKernel(), spline()),
        BASE | within("scale_fn", coefficients(6, 1)),
    ),
    (kernels.WhiteKernel(), {}),
    (
        fields.MLPField([(0, 1), (0, 1)], 3, hidden=[4], penalty=1.0),
        {"weights.0": (4, 2), "weights.1": (3, 4), "biases.0": (4,), "biases.1": (3,)},
    ),
    (
        fields.SphericalAnisotropy(spline(3, positive=False), 2),
        {"start": (3,)} | within("field", coefficients(6, 3)),
    ),
    (fields.SplineField([SPLINES, WAVES], 2), coefficients(18, 2)),
    (means.BasisMean(WAVES, batch_shape=[2]), coefficients(2, 3, 1)),
    (means.ConcurrentMean(SPLINES, [1, 2]), coefficients(6, 2)),
    (means.FixedMean(ConstantMean()), {"function.raw_constant": ()}),
    (means.FunctionOnScalarMean(SPLINES, [1, 2], intercept=True), coefficients(6, 3)),
    (means.PerOutputMean([ConstantMean()]), {"means.0.raw_constant": ()}),
    (means.TabulatedMean([0, 1], [2, 3]), {"table.grid": (2,), "table.values": (2, 1)}),
    (means.FixedMean(1.0) + ConstantMean(), {"means.1.raw_constant": ()}),
]


@pytest.mark.parametrize(("module", "expected"), CASES, ids=[type(m).__name__ for m, _ in CASES])
def test_keys_and_shapes(module, expected):
    assert {key: tuple(value.shape) for key, value in module.state_dict().items()} == expected


def test_every_public_class_is_pinned():
    public = {name for package in (kernels, fields, means) for name in package.__all__}
    assert public <= {type(module).__name__ for module, _ in CASES}
