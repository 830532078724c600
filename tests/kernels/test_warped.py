import math
import pickle

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.priors import LogNormalPrior, NormalPrior
from torch.testing import assert_close

from gpfda_torch.basis.quadrature import trapezoid_weights
from gpfda_torch.kernels import (
    AnisotropicKernel,
    FunctionalKernel,
    GeneralMaternKernel,
    GeocentricKernel,
    WhiteKernel,
)
from tests.kernels.contract import KernelContract


def rbf(batch_shape=(), **_):
    return RBFKernel(batch_shape=torch.Size(batch_shape))


def gaussian(kernel, squared_distance):
    return np.exp(-squared_distance / (2 * kernel.base_kernel.lengthscale.item() ** 2))


class TestAnisotropic(KernelContract):
    offset_columns = (0, 1)

    def make_kernel(self, num_dims, **kwargs):
        return AnisotropicKernel(rbf(**kwargs), num_dims, **kwargs)

    def dense(self, kernel, x1, x2):
        angle, ratio = kernel.angle.item(), kernel.ratio.item()
        east, north = (x1[:, None] - x2).numpy().transpose(2, 0, 1)
        along = east * math.cos(angle) + north * math.sin(angle)
        across = north * math.cos(angle) - east * math.sin(angle)
        return gaussian(kernel, ratio * along**2 + across**2 / ratio)

    @pytest.mark.parametrize("order", [("angle", "ratio"), ("ratio", "angle")])
    @pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
    def test_angle_and_ratio_are_set_in_either_order(self, order, dtype):
        kernel = self.make_kernel(2, batch_shape=[2]).to(dtype)
        values = {"angle": torch.tensor([0.5, 2.8], dtype=dtype), "ratio": 8.0}
        for name in order:
            setattr(kernel, name, values[name])
        assert_close(kernel.angle, values["angle"])
        assert_close(kernel.ratio, torch.full((2,), 8, dtype=dtype))

    @pytest.mark.parametrize("num_dims", [1, 3, 4])
    def test_any_dimension_keeps_volume_and_a_linear_kernel_its_origin(self, num_dims):
        kernel, x = AnisotropicKernel(LinearKernel(), num_dims), torch.randn(5, num_dims) + 3
        kernel.initialize(raw_stretch=torch.randn_like(kernel.raw_stretch) / 2)
        assert_close(kernel.stretch.det(), torch.tensor(1.0))
        assert_close(kernel(x).to_dense(), LinearKernel()(x @ kernel.stretch).to_dense())

    def test_priors_have_finite_gradients_from_the_start(self):
        priors = {"stretch_prior": NormalPrior(0.1, 1.0), "ratio_prior": LogNormalPrior(1.0, 1.0)}
        kernel = pickle.loads(pickle.dumps(AnisotropicKernel(RBFKernel(), 2, **priors)))
        terms = [prior.log_prob(read(m)).sum() for _, m, prior, read, _ in kernel.named_priors()]
        assert len(terms) == 2
        assert torch.autograd.grad(sum(terms), kernel.raw_stretch)[0].isfinite().all()

    def test_the_result_has_the_dtype_of_the_inputs(self):
        assert self.kernel().float()(self.make_inputs(3)).to_dense().dtype == torch.float64

    def test_integer_inputs_are_named(self):
        with pytest.raises(TypeError, match=r"floating point, not torch\.int64"):
            self.kernel()(torch.arange(6).view(3, 2)).to_dense()

    def test_a_prior_meant_for_the_base_kernel_is_not_dropped_in_silence(self):
        with pytest.warns(UserWarning, match="AnisotropicKernel .* lengthscale_prior"):
            self.kernel(lengthscale_prior=gpytorch.priors.GammaPrior(2.0, 2.0))

    def test_a_batch_reaches_nested_stock_kernels(self):
        scaled = ScaleKernel(RBFKernel(active_dims=(1,)), batch_shape=torch.Size([3]))
        scaled.outputscale = torch.tensor([1.0, 2.0, 3.0])
        kernel, x = AnisotropicKernel(scaled + MaternKernel(), 2), torch.randn(4, 2)
        assert_close(kernel[2](x).to_dense(), kernel(x).to_dense()[2])


class TestGeocentric(KernelContract):
    def make_kernel(self, num_dims, **kwargs):
        return GeocentricKernel(rbf(**kwargs).initialize(lengthscale=3000.0), **kwargs)

    def make_inputs(self, *shape):
        return (super().make_inputs(*shape) - 1) * torch.tensor([180, 85])

    def dense(self, kernel, x1, x2):
        def position(x):  # by the reduced latitude, from the two semi-axes
            (lon, lat), a, b = np.radians(x.numpy()).T, 6378.137, 6356.752314245
            reduced = np.arctan(b / a * np.tan(lat))
            radius = a * np.cos(reduced)
            return np.stack([radius * np.cos(lon), radius * np.sin(lon), b * np.sin(reduced)], -1)

        return gaussian(kernel, ((position(x1)[:, None] - position(x2)) ** 2).sum(-1))

    def test_the_date_line_is_not_special(self):
        kernel = self.kernel()
        kernel.base_kernel.lengthscale = 100.0
        x = torch.tensor([[179.5, 10], [-179.5, 10.5], [0, 89.8], [180, 89.8]], dtype=torch.float64)
        expected = kernel(x).to_dense()
        assert min(expected[0, 1], expected[2, 3]) > 0.4
        for shift in (360, -180, 77):
            assert_close(kernel(x + x.new_tensor([shift, 0])).to_dense(), expected)

    def test_every_name_of_a_place_is_the_same_site(self):
        x1 = torch.tensor([[-180.0, 10], [-70, 40], [15, 90]], dtype=torch.float64)
        x2 = torch.tensor([[180.0, 10], [290, 40], [-100, 90]], dtype=torch.float64)
        assert GeocentricKernel(WhiteKernel())(x1, x2).to_dense().equal(torch.eye(3).double())

    def test_sites_metres_apart_in_float32(self):
        x = torch.tensor([10.0, 50.0]) + 1e-4 * torch.rand(6, 2)
        kernel = GeocentricKernel(GeneralMaternKernel().initialize(lengthscale=0.005))
        assert_close(kernel(x).to_dense(), kernel.double()(x.double()).to_dense().float())


class TestFunctional(KernelContract):
    num_dims = 5
    offset_columns = range(5)
    grid = (0.0, 0.1, 0.15, 0.6, 1.0)

    def make_kernel(self, num_dims, **kwargs):
        return FunctionalKernel(rbf(**kwargs), self.grid, **kwargs)

    def dense(self, kernel, x1, x2):
        return gaussian(kernel, np.trapezoid((x1[:, None] - x2).numpy() ** 2, self.grid))

    @pytest.mark.parametrize("power", [1, 3])
    def test_inner_products_are_integrals_on_even_and_uneven_grids(self, power):
        t = torch.linspace(0, 1, 300, dtype=torch.float64) ** power
        kernel = FunctionalKernel(LinearKernel().initialize(variance=1.0), t).double()
        curve = math.sqrt(8) * torch.sin(torch.pi * t)
        assert kernel(curve[None]).to_dense().item() == pytest.approx(4, rel=1e-4)

    def test_a_grid_of_timestamps_survives_float32(self):
        kernel = FunctionalKernel(RBFKernel(), 1_700_000_000 + np.arange(3)).float()
        assert kernel.weights.tolist() == [0.5, 1, 0.5]

    def test_repeated_and_unsorted_points_share_their_weight(self):
        assert trapezoid_weights(torch.tensor([3, 1, 0, 1])).tolist() == [1, 0.75, 0.5, 0.75]


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: AnisotropicKernel(RBFKernel(), 0), "num_dims.*0"),
        (lambda: AnisotropicKernel(RBFKernel(), 2)(torch.ones(4, 3), diag=True), "2.*3 columns"),
        (lambda: AnisotropicKernel(RBFKernel(), 3).angle, "num_dims=2, not 3"),
        (lambda: AnisotropicKernel(RBFKernel(), 2).initialize(ratio=0.5), "ratio.*0.5"),
        (lambda: AnisotropicKernel(RBFKernel(), 2).initialize(angle=math.inf), "angle.*inf"),
        (lambda: GeocentricKernel(RBFKernel())(torch.ones(4, 3), diag=True), "not 3"),
        (lambda: GeocentricKernel(RBFKernel())(torch.tensor([[5, 120.0]]), diag=True), "120"),
        (lambda: FunctionalKernel(RBFKernel(), [1.0, 1.0]), r"distinct.*\[1.0\]"),
        (lambda: FunctionalKernel(RBFKernel(), [0, math.nan]), "finite.*nan"),
        (lambda: FunctionalKernel(RBFKernel(), [[0, 1]]), r"\(1, 2\)"),
        (lambda: FunctionalKernel(RBFKernel(), [0, 1])(torch.ones(2, 3), diag=True), "2 p.*3"),
        (lambda: FunctionalKernel(RBFKernel(), [0, 1])(torch.ones(1, 2) / 0, diag=True), "gaps"),
    ],
)
def test_invalid_settings_are_named(action, message):
    with pytest.raises(ValueError, match=message):
        action()
