import pickle

import numpy as np
import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import LinearKernel, MaternKernel, RQKernel
from gpytorch.priors import GammaPrior
from scipy import integrate, special
from torch.testing import assert_close

from gpfda_torch.kernels import (
    GeneralMaternKernel,
    PoweredExponentialKernel,
    TaperKernel,
    WhiteKernel,
    stationary,
)
from tests.kernels.contract import KernelContract


def steps(kernel, x1, x2):
    return ((x1[:, None] - x2) / kernel.lengthscale).detach().numpy()


class TestPoweredExponential(KernelContract):
    offset_columns = (0, 1)

    def make_kernel(self, num_dims, **kwargs):
        return PoweredExponentialKernel(0.7, ard_num_dims=num_dims, **kwargs)

    def dense(self, kernel, x1, x2):
        return np.exp(-(np.abs(steps(kernel, x1, x2)) ** 0.7).sum(-1))


class TestMatern(KernelContract):
    offset_columns = (0, 1)

    def make_kernel(self, num_dims, **kwargs):
        return GeneralMaternKernel(0.5, **kwargs)

    def dense(self, kernel, x1, x2):
        nu = torch.as_tensor(kernel.nu).item()
        z = np.sqrt(2 * nu) * np.linalg.norm(steps(kernel, x1, x2), axis=-1)
        with np.errstate(invalid="ignore"):
            return np.where(z > 0, 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z), 1)


class TestLearnedMatern(TestMatern):
    def make_kernel(self, num_dims, **kwargs):
        return GeneralMaternKernel(0.8, learn_nu=True, ard_num_dims=num_dims, **kwargs)


class TestMaternOnManyColumns(TestLearnedMatern):
    num_dims = 9

    def make_inputs(self, *shape):
        return super().make_inputs(*shape) / 3

    def test_memory_does_not_grow_with_the_columns(self, monkeypatch):
        monkeypatch.delattr(stationary.StationaryKernel, "_squared_steps")
        assert self.kernel()(self.make_inputs(4)).to_dense().diagonal().eq(1).all()


class TestTaper(KernelContract):
    offset_columns = (0, 1)

    def make_kernel(self, num_dims, **kwargs):
        return TaperKernel(**kwargs).initialize(lengthscale=1.5)

    def dense(self, kernel, x1, x2):
        r = np.linalg.norm(steps(kernel, x1, x2), axis=-1)
        return np.maximum(1 - r, 0) ** 4 * (4 * r + 1)


class TestWhite(KernelContract):
    offset_columns = (0, 1)

    def make_kernel(self, num_dims, **kwargs):
        return WhiteKernel(**kwargs)

    def dense(self, kernel, x1, x2):
        return np.array([[float(a == b) for b in x2.tolist()] for a in x1.tolist()])

    def test_labels_may_be_integers_but_not_nan(self):
        assert_close(WhiteKernel()(torch.tensor([2**40, 2**40 + 1])).to_dense(), torch.eye(2))
        with pytest.raises(ValueError, match="finite, but got nan"):
            WhiteKernel()(torch.tensor([0, torch.nan])).to_dense()

    def test_every_column_must_agree(self):
        x = torch.tensor([[0.0, 0.0], [0.0, 0.0], [1.0, 2.0], [1.0, 0.0]])
        assert WhiteKernel()(x).to_dense().equal(torch.block_diag(torch.ones(2, 2), torch.eye(2)))


def covariance_as_in_r(settings, x1, x2):
    if settings["type"] == "linear":
        roots = x1.new_tensor(settings["a"]).sqrt()
        kernel = LinearKernel().double().initialize(variance=x1.new_ones(1, 1))
        return settings["a0"] + kernel(x1 * roots, x2 * roots).to_dense()
    weights, ard = x1.new_tensor(settings["w"]), {"ard_num_dims": x1.size(1)}
    if settings["type"] == "pow.ex":
        kernel = PoweredExponentialKernel(settings["gamma"], **ard).double()
        kernel.lengthscale = weights ** (-1 / settings["gamma"])
    elif settings["type"] == "matern":
        kernel = GeneralMaternKernel(settings["nu"], **ard).double()
        kernel.lengthscale = weights.rsqrt()
    else:
        kernel = RQKernel(**ard).double().initialize(alpha=x1.new_tensor(settings["alpha"]))
        kernel.lengthscale = (2 * settings["alpha"] * weights).rsqrt()
    return settings["v"] * kernel(x1, x2).to_dense()


def test_agrees_with_the_r_package(reference):
    cases = reference("kernels")["stationary"]
    assert cases
    for case in cases:
        x1, x2, k11, k12 = (
            torch.tensor(case[key], dtype=torch.float64) for key in ("x1", "x2", "K11", "K12")
        )
        assert_close(covariance_as_in_r(case["kernel"], x1, x1), k11, rtol=0, atol=1e-10)
        assert_close(covariance_as_in_r(case["kernel"], x1, x2), k12, rtol=0, atol=1e-10)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_matern_follows_gpytorch(nu):
    x = torch.linspace(0, 3, 7)
    assert_close(GeneralMaternKernel(nu)(x).to_dense(), MaternKernel(nu)(x).to_dense())


def test_nu_takes_a_prior_and_a_constraint():
    kernel = GeneralMaternKernel(
        2.0, learn_nu=True, nu_prior=GammaPrior(50.0, 25.0), nu_constraint=Interval(0.1, 9)
    )
    kernel = pickle.loads(pickle.dumps(kernel))
    ((_, module, _, read, write),) = kernel.named_priors()
    assert read(module).item() == pytest.approx(2)
    write(module, torch.tensor(3.0))
    assert kernel.nu.item() == pytest.approx(3)
    with pytest.raises(ValueError, match="not at 10"):
        kernel.nu = 10


@pytest.mark.parametrize("num_dims", [1, 2, 5])
@pytest.mark.parametrize("smoothness", [0, 1, 2])
def test_taper_is_wendlands_integral(smoothness, num_dims):
    power = num_dims // 2 + smoothness + 1

    def integral(r):
        if smoothness == 0:
            return (1 - r) ** power
        return integrate.quad(
            lambda t: t * (1 - t) ** power * (t**2 - r**2) ** (smoothness - 1), r, 1
        )[0]

    distances = [0, 0.2, 0.7, 1, 3]
    x = torch.zeros(5, num_dims, dtype=torch.float64)
    x[:, -1] = x.new_tensor(distances)
    kernel = TaperKernel(smoothness).double().initialize(lengthscale=1.0)
    expected = [integral(min(r, 1)) / integral(0) for r in distances]
    assert_close(kernel(x).to_dense()[0], x.new_tensor(expected))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: PoweredExponentialKernel(2.5), "gamma.*2.5"),
        (lambda: PoweredExponentialKernel(0), "gamma.*not 0"),
        (lambda: setattr(PoweredExponentialKernel(), "gamma", -1), "gamma.*-1"),
        (lambda: GeneralMaternKernel(-0.5), "nu.*-0.5"),
        (lambda: GeneralMaternKernel(float("nan"), learn_nu=True), "nu.*nan"),
        (lambda: GeneralMaternKernel(nu_prior=GammaPrior(2.0, 1.0)), "learn_nu"),
        (lambda: GeneralMaternKernel().initialize(lengthscale=0.0), "lengthscale.*0.0"),
        (lambda: TaperKernel().initialize(lengthscale=torch.tensor(-2.0)), "lengthscale.*-2.0"),
        (lambda: TaperKernel(3), "smoothness.*3"),
        (lambda: TaperKernel(ard_num_dims=3).forward(*torch.ones(2, 4, 2)), "is 3.*2 columns"),
        (lambda: WhiteKernel()(torch.ones(3, 2), last_dim_is_batch=True), "last_dim_is_batch"),
        (lambda: WhiteKernel(batch_shape=[2]).expand_batch(3), r"\(2,\) to \(3,\)"),
    ],
)
def test_invalid_settings_are_named(action, message):
    with pytest.raises(ValueError, match=message):
        action()
