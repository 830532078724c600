"""What users bring: kernels, methods, labels, tensors, devices and code of their own."""

import datetime as dt
from collections import OrderedDict
from functools import partial

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import GridInterpolationKernel, InducingPointKernel, RBFKernel, ScaleKernel
from scipy.spatial import KDTree

import gpfda_torch as gf
from gpfda_torch.kernels import VaryingScaleKernel
from gpfda_torch.means import FixedMean
from gpfda_torch.storage.writing import take_apart
from tests.storage.cases import CASES, FIXTURES, NEW, T, Y, at_times, save
from tests.storage.parts import X

KEPT = FIXTURES / "v1"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.gpfda"


@pytest.fixture
def reloaded(path):
    def through_a_file(value, **options):
        save(value, path)
        return gf.load(path, **options)

    return through_a_file


class Tilted(gpytorch.kernels.Kernel):
    """A kernel as GPyTorch's tutorial writes them."""

    def __init__(self, power):
        super().__init__()
        self.power, self.base = power, RBFKernel()
        self.raw_tilt = torch.nn.Parameter(torch.zeros(()))
        prior = gpytorch.priors.GammaPrior(2.0, 1.0)
        self.register_prior("tilt_prior", prior, lambda m: m.tilt)
        self.register_prior("square_prior", prior, self.squared_tilt)

    @property
    def tilt(self):
        return self.raw_tilt.exp()

    def squared_tilt(self, module):
        return module.tilt**2

    def forward(self, x1, x2, **params):
        return self.tilt * self.base.forward(x1**self.power, x2**self.power, **params)


class Doubled(gf.GPR):
    pass


def ramp(x, slope=1.0):
    return 1 + slope * x[..., 0]


@pytest.mark.parametrize(
    "method",
    [gf.Nystrom(4), gf.SubsetOfRegressors(4), gf.SubsetOfData(5), gf.Vecchia(3), gf.KeOps("torch")],
    ids=repr,
)
def test_inference_methods(method, reloaded):
    model = gf.GPR(inference=method).fit(T, Y[0], y_std=np.full(8, 0.05))
    expected, loaded = at_times(model), reloaded(model)
    assert loaded.inference_ == model.inference_
    np.testing.assert_array_equal(at_times(loaded), expected)


def test_sharing_fixed_parameters_and_priors_survive(reloaded):
    shared = RBFKernel(lengthscale_prior=gpytorch.priors.UniformPrior(3.0, 3.1))
    shared.raw_lengthscale.requires_grad_(False)
    tied = gpytorch.kernels.MaternKernel()
    tied.raw_lengthscale = shared.raw_lengthscale
    first, second, third = reloaded(ScaleKernel(shared) + shared + tied).kernels
    assert first.base_kernel is second
    assert third.raw_lengthscale is second.raw_lengthscale
    assert first.raw_outputscale.requires_grad
    assert not second.raw_lengthscale.requires_grad
    with torch.random.fork_rng():
        second.sample_from_prior("lengthscale_prior")
    assert 3 <= third.lengthscale.item() <= 3.1


def test_caches_are_not_stored(path):
    model = gf.load(KEPT / "GPR.gpfda")
    gp = model.model_
    gp.set_train_data(torch.tensor(T)[:, None], torch.tensor(Y[0]), strict=False)
    model.save(path)
    before, mean = path.read_bytes(), gp(torch.tensor(NEW)).mean
    assert gp.prediction_strategy is not None
    model.save(path)
    assert path.read_bytes() == before
    assert torch.equal(gf.load(path).model_(torch.tensor(NEW)).mean, mean)


@pytest.mark.filterwarnings("ignore:.*[Ss]parse")
def test_stock_kernels_that_cache(reloaded):
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    for kernel in (
        InducingPointKernel(RBFKernel(), X[:2] + 0.1, likelihood),
        GridInterpolationKernel(RBFKernel(), 6, grid_bounds=[(-1, 2), (-1, 2)]),
    ):
        expected = kernel.double().eval()(X).to_dense()
        assert hasattr(kernel, "_cached_kernel_mat")
        loaded = reloaded(kernel)
        assert not hasattr(loaded, "_cached_kernel_mat")
        assert torch.equal(loaded(X).to_dense(), expected)


def test_tensors_in_give_tensors_out(reloaded):
    model = gf.GPR().fit(torch.tensor(T).float(), torch.tensor(Y).float())
    mean = reloaded(model).predict(NEW).mean
    torch.testing.assert_close(mean, model.predict(NEW).mean, rtol=0, atol=0)
    assert mean.dtype == torch.float32


def test_a_model_from_a_gpu_loads_and_refits_on_the_cpu(reloaded):
    loaded = reloaded(gf.load(KEPT / "GPR.gpfda").set_params(device="cuda:3"))
    assert loaded.device == "cpu"
    assert np.isfinite(at_times(loaded.fit(T, Y))).all()


def test_loading_onto_a_device():
    loaded = gf.load(KEPT / "NSGPR.gpfda", device="meta")
    tensors = [*loaded.model_.parameters(), loaded.model_.train_targets]
    assert {tensor.device.type for tensor in tensors} == {"meta"}
    assert loaded.device == "meta"
    with pytest.raises(ValueError, match="device='cuda:99' cannot be used"):
        gf.load(KEPT / "GPR.gpfda", device="cuda:99")


DATES = pd.date_range("2020-01-01", periods=2)


@pytest.mark.parametrize(
    "labels",
    [
        ["007", "ü"],
        [1, "one"],
        [(1, "a"), (2, "b")],
        [b"a", b"b"],
        [dt.date(2020, 1, 1), dt.datetime(2020, 1, 1, 6)],
        pd.Index(DATES.values),
        DATES.tz_localize("Europe/Paris"),
        DATES.tz_localize("UTC"),
        DATES.to_period("D"),
        DATES - DATES[0],
        pd.Categorical(["b", "a"], ["b", "a", "c"], ordered=True),
        pd.cut([1, 5], [0, 2, 9]),
        pd.array([1, None], dtype="Int64"),
    ],
    ids=str,
)
def test_labels_of_any_kind(labels, reloaded):
    index = pd.Index(labels, name="curve", tupleize_cols=False)
    loaded = reloaded(index)
    assert (loaded.dtype, loaded.name, list(loaded)) == (index.dtype, "curve", list(index))


def test_plain_values_keep_their_types(reloaded):
    values = [np.float64(0.1), np.int8(3), np.str_("a"), -np.inf, np.nan, -0.0, 2**70, range(1, 5)]
    values += [{(1, 2): [None, True]}, {"record": 0}, {3}, slice(2), OrderedDict(a=1), torch.half]
    values += [np.array(["a", "bc"]), np.array([[None, "a"]]), np.ma.masked_less([1.0, 2.0], 2)]
    values += [torch.ones(2, dtype=torch.bfloat16), torch.empty(0, 3), torch.Size([2])]
    assert repr(reloaded(values)) == repr(values)


def test_equal_arrays_are_stored_once_but_do_not_become_one(reloaded):
    values = [np.ones(3), np.ones(3), torch.ones(3).double(), torch.ones(3).double().expand(99, 3)]
    assert sum(array.size for array in take_apart(values).arrays) == 6
    first, second, third, expanded = reloaded(values)
    first += 1
    assert second.sum() == third.sum() == 3
    assert torch.equal(expanded, values[3])


def test_users_classes_and_functions_are_supplied_to_load(path):
    kernel = VaryingScaleKernel(Tilted(1.5), partial(ramp, slope=0.1))
    model = Doubled(kernel, FixedMean(ramp)).fit(T, Y[0])
    model.save(path)
    with pytest.raises(ValueError, match=r"gf.load\(path, custom=\[Doubled, ramp\]\)"):
        gf.load(path, custom=[Tilted])
    with pytest.raises(TypeError, match="must list classes and functions, not 'ramp'"):
        gf.load(path, custom=["ramp"])
    for custom in ([Tilted, ramp, Doubled], {"Tilted": Tilted, "ramp": ramp, "Doubled": Doubled}):
        loaded = gf.load(path, custom=custom)
        assert type(loaded) is Doubled
        np.testing.assert_array_equal(at_times(loaded), at_times(model))
    np.testing.assert_array_equal(at_times(loaded.fit(T, Y[0])), at_times(model))
    assert len(take_apart(model).states("GPR")) == 1


def test_a_fitted_function_of_another_estimator(reloaded):
    pace = CASES["PACE"].fit()
    mean, t = FixedMean(pace.mean_function_), torch.tensor(NEW)
    np.testing.assert_array_equal(reloaded(mean).function(t), mean.function(t))


def hooked():
    layer = torch.nn.Linear(1, 1)
    layer.register_forward_hook(print)
    return layer


def closure(slope):
    def scaled(x):
        return slope * x

    return scaled


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x, r"a lambda \(.*test_saved_parts.py, line \d+\)"),
        (closure(2.0), "the closure scaled"),
        (hooked(), "a module with hooks"),
        (KDTree(T[:, None]), "a scipy.*KDTree, whose state cannot be read"),
        (gf.GPR().save, "the method GPR.save"),
        (gf.load, "load, which is not in storage/catalogue.py"),
        (torch.eye(2).to_sparse(), "a tensor that is sparse"),
    ],
)
def test_what_cannot_be_stored_is_located_and_harms_no_file(function, message, path):
    model = gf.load(KEPT / "GPR.gpfda")
    path.write_text("precious")
    model.kernel.base_kernel.extra = [function]
    with pytest.raises(ValueError, match=rf"GPR.kernel.base_kernel.extra\[0\]: it is {message}"):
        model.save(path)
    assert [own.read_text() for own in path.parent.iterdir()] == ["precious"]


def test_two_functions_of_one_name_are_refused():
    def ramp(x):
        return x

    with pytest.raises(ValueError, match="two different things called ramp"):
        take_apart([ramp, globals()["ramp"]])
