import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.means import LinearMean
from scipy.stats import multivariate_normal
from sklearn.base import clone

import gpfda_torch as gf
from gpfda_torch.inference.optim.coordinates import Coordinates
from gpfda_torch.inference.optim.whitened import Curvature, WhitenedCoordinates
from gpfda_torch.inference.training import exact_loss
from gpfda_torch.models.nsgpr import neighbourhoods

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def covariance(x, std, anisotropy):
    """The Matérn 3/2 form, straight from its definition."""
    mean = (anisotropy[:, None] + anisotropy) / 2
    steps = x[:, None] - x
    z = np.sqrt(3 * np.einsum("ijp,ijpq,ijq->ij", steps, np.linalg.inv(mean), steps))
    front = std * np.linalg.det(anisotropy) ** 0.25
    return np.outer(front, front) / np.sqrt(np.linalg.det(mean)) * (1 + z) * np.exp(-z)


def draw(x, std, anisotropy, count, noise=0.1):
    random = np.random.default_rng(1)
    root = np.linalg.cholesky(covariance(x.reshape(len(x), -1), std, anisotropy))
    f = random.normal(size=(count, len(x))) @ root.T
    return f + noise * random.normal(size=f.shape)


def curves(n=40, count=30, noise=0.1):
    x = np.linspace(0, 1, n)
    return x, draw(x, 1 + 2 * x, (0.4 * np.exp(-1.5 * x))[:, None, None] ** 2, count, noise)


def turning(x):
    return 0.09 * (np.eye(2) + (1.4 * x[:, 0, None, None] - 0.7) * (1 - np.eye(2)))


@pytest.fixture(scope="module")
def line():
    x, y = curves()
    return x, y, gf.NSGPR().fit(x, y)


@pytest.fixture(scope="module")
def surface():
    x = np.random.default_rng(0).uniform(size=(60, 2))
    y = draw(x, 1 + x[:, 0], turning(x), 30)
    return x, y, gf.NSGPR(varying_dims=[0], mean="zero").fit(x, y)


def noise_level(x):
    return 0.03 + 0.6 / (1 + np.exp(20 * (0.5 - x)))


@pytest.fixture(scope="module")
def noisy():
    x = np.linspace(0, 1, 50)
    y = draw(x, np.ones(50), np.full((50, 1, 1), 0.25), 10, noise_level(x))
    return x, y, gf.NSGPR().fit(x, y)


def test_recovers_variance_and_length_scale(line):
    x, _, model = line
    found = model.parameters_at(x)
    np.testing.assert_allclose(found.std, 1 + 2 * x, rtol=0.25)
    np.testing.assert_allclose(found.lengthscales[:, 0], 0.4 * np.exp(-1.5 * x), rtol=0.25)
    assert model.noise_variance_ == pytest.approx(0.01, rel=0.3)


def test_recovers_directions_along_the_chosen_axis_only(surface):
    found = surface[2].parameters_at([[0.1, 0.2], [0.9, 0.2], [0.9, 0.8]])
    np.testing.assert_allclose(found.correlation[:2, 0, 1], [-0.56, 0.56], atol=0.15)
    assert found.directions[0, 1, 0] < 0 < found.directions[1, 1, 0]
    np.testing.assert_array_equal(found.anisotropy[1], found.anisotropy[2])
    root = found.directions * found.principal_lengths[:, None]
    np.testing.assert_allclose(root @ root.swapaxes(1, 2), found.anisotropy)


def test_likelihood_and_predictions_equal_dense(surface):
    x, y, model = surface
    points = np.concatenate([x, [[0.5, 0.5], [1.3, -0.2]]])
    found = model.parameters_at(points)
    k = covariance(points, found.std, found.anisotropy)
    noisy = k[:60, :60] + model.noise_variance_ * np.eye(60)
    assert model.log_likelihood_ == pytest.approx(multivariate_normal(cov=noisy).logpdf(y).sum())
    gain, prediction = np.linalg.solve(noisy, k[:60, 60:]), model.predict(points[60:])
    np.testing.assert_allclose(prediction.mean, y @ gain, atol=1e-8)
    np.testing.assert_allclose(prediction.std[0] ** 2, np.diag(k[60:, 60:] - k[60:, :60] @ gain))


@pytest.mark.parametrize("case", ["surface", "noisy"])
def test_information_equals_the_trace_formula_also_for_padded_groups(case, request):
    fitted = request.getfixturevalue(case)[2]
    model, data = copy.deepcopy(fitted.model_), fitted._curves.groups[0]
    groups, splines = [data.take(slice(14)), data.take(slice(20, 31))], model.splines()
    found, centre = model.information(splines, groups), torch.cat(splines.coefficients)

    def move(change):
        for own, values in zip(
            splines.coefficients, (centre + change).split(splines.sizes), strict=True
        ):
            own.copy_(values)

    @torch.no_grad()
    def matrix(x, change):
        move(0)
        noise, before = model.noise_at(x), splines.values(splines.designs(x))
        move(change)
        rise = (splines.values(splines.designs(x)) - before)[:, splines.in_kernel :].sum(-1)
        return model.covar_module.forward(x, x) + (noise * (2 * rise).exp()).diag()

    expected, steps = 0, 1e-5 * torch.eye(centre.numel(), dtype=torch.float64)
    for x in (own.x for own in groups):
        derivatives = torch.stack([(matrix(x, step) - matrix(x, -step)) / 2e-5 for step in steps])
        solved = torch.linalg.solve(matrix(x, 0 * steps[0]), derivatives)
        expected += len(data.y) * torch.einsum("aij,bji->ab", solved, solved) / 2
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-5)


def test_whitened_coordinates_turn_the_curvature_into_the_identity():
    module = torch.nn.Linear(2, 1).double()
    hessian = torch.tensor([[4.0, 1.0], [1.0, 900.0]]).double()
    before = Coordinates(module).point()
    coordinates = WhitenedCoordinates(module, {}, {}, Curvature([module.weight], hessian))

    def loss():
        return (module.weight @ hessian @ module.weight.T + module.bias**2).sum() / 2

    point = coordinates.point()
    torch.testing.assert_close(coordinates.value_and_gradient(loss, point)[1], point)
    torch.testing.assert_close(Coordinates(module).point(), before)


def test_the_chosen_penalty_keeps_stationary_data_stationary():
    x = np.linspace(0, 1, 60)
    y = draw(x, np.ones(60), np.full((60, 1, 1), 0.01), 3)
    chosen, free = (gf.NSGPR(n_basis=8, penalty=penalty).fit(x, y) for penalty in (None, 1e-4))
    spreads = [np.ptp(np.log(model.parameters_at(x).lengthscales)) for model in (chosen, free)]
    assert spreads[0] < 0.4 < 1 < spreads[1]
    assert free.penalty_ == pytest.approx({"lengthscale[0]": 1e-4, "std": 1e-4})


def test_results_do_not_depend_on_units(line):
    x, y, model = line
    other = gf.NSGPR().fit(1e9 + 1e5 * x, 3 + 1e-4 * y)
    ours, theirs = model.predict([0.31]), other.predict([1e9 + 0.31e5])
    np.testing.assert_allclose((theirs.mean - 3) * 1e4, ours.mean, atol=1e-3)
    np.testing.assert_allclose(theirs.std * 1e4, ours.std, rtol=1e-2)


def test_separable_unit_variance_and_noise_free(surface):
    x, y = surface[0][:30], surface[1][:8, :30] / 1.5
    model = gf.NSGPR(separable=True, unit_variance=True, noise_variance=0, nu=0.5).fit(x, y)
    found = model.parameters_at(x)
    assert (found.std == 1).all()
    assert list(model.penalty_) == ["lengthscale[0]", "lengthscale[1]"]
    np.testing.assert_allclose(found.correlation[:, 0, 1], 0, atol=1e-6)
    np.testing.assert_allclose(model.predict(x).mean, y, atol=1e-6)


def test_periodic_parameters_repeat():
    x = np.linspace(0, 3, 60)
    y = draw(x, np.exp(np.sin(2 * np.pi * x) / 2), np.full((60, 1, 1), 0.04), 20)
    std = gf.NSGPR(periods={0: 1}).fit(x, y).parameters_at([0.25, 7.25, -0.25]).std
    assert std[0] == pytest.approx(std[1])
    np.testing.assert_allclose(std, np.exp([0.5, 0.5, -0.5]), rtol=0.2)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "method",
    [
        gf.Vecchia(15),
        gf.SubsetOfData(36),
        gf.Nystrom(38),
        gf.SubsetOfRegressors(38),
        gf.KeOps(backend="torch"),
    ],
    ids=repr,
)
def test_approximations(line, method):
    x, y, exact = line
    model = gf.NSGPR(inference=method).fit(x, y)
    assert model.inference_ == method
    assert "approximate" in model.inference_note_
    np.testing.assert_allclose(model.parameters_at(x).std, exact.parameters_at(x).std, rtol=0.15)
    assert np.abs(model.predict(x).mean - exact.predict(x).mean).mean() < 0.05


def test_local_likelihood_fits_only_small_matrices(monkeypatch):
    x, y = curves(n=300, count=20)
    sizes = []

    def spy(model, parts):
        sizes.extend(part.size for part in parts)
        return exact_loss(model, parts)

    monkeypatch.setattr("gpfda_torch.models.nsgpr.model.exact_loss", spy)
    monkeypatch.setattr("gpfda_torch.inference.training._maximise", None)
    model = gf.NSGPR(neighbourhood=30).fit(x, y)
    assert set(sizes) == {30}
    assert "up to 30 points that hold 100%" in model.inference_note_
    np.testing.assert_allclose(model.parameters_at(x).std, 1 + 2 * x, rtol=0.3)


def test_a_sample_starts_the_fit_to_many_points(line, monkeypatch):
    for name, value in {"_PILOT_BUDGET": 400, "_SCATTERED": 18, "_PILOT_BLOCK": 8}.items():
        monkeypatch.setattr(neighbourhoods, name, value)
    x, y, whole = line
    model = gf.NSGPR(penalty=list(whole.penalty_.values())).fit(x, y)
    assert model.model_.share_used < 1
    assert model.log_likelihood_ == pytest.approx(whole.log_likelihood_, abs=0.1)


def test_gaps_a_trained_mean_and_a_constant_column():
    x, y = curves(n=25, count=8)
    y[np.random.default_rng(0).uniform(size=y.shape) < 0.2] = np.nan
    x = np.column_stack([x, np.ones(25)])
    model = gf.NSGPR(mean=LinearMean(2)).fit(x, y)
    assert model.varying_dims_ == [0]
    assert np.nanmax(np.abs(model.predict(x).mean - y)) < 0.5


def test_a_ridge_does_not_make_the_anisotropy_singular():
    random = np.random.default_rng(0)
    x = random.uniform(size=(60, 2))
    y = np.sin(4 * x[:, 0] + 3 * x[:, 1]) + 0.02 * random.normal(size=60)
    found = gf.NSGPR(varying_dims=0).fit(x, y).parameters_at(x)
    assert -0.99 < found.correlation[:, 0, 1].min() < -0.9
    assert found.lengthscales.max() < 15


def test_no_varying_dims_is_stationary(line):
    x, y, _ = line
    model = gf.NSGPR(nu=2.5, varying_dims=[]).fit(x, y)
    assert model.log_likelihood_ == pytest.approx(gf.GPR().fit(x, y).log_likelihood_, abs=0.02)


def test_noise_varies_where_the_data_call_for_it_and_only_there(noisy, line):
    x, _, model = noisy
    found = model.parameters_at(x).noise_std
    assert np.abs(np.log(found / noise_level(x))).mean() < 0.2
    assert model.noise_variance_ == pytest.approx(np.mean(found**2))
    assert list(model.penalty_) == ["lengthscale[0]", "std"]
    assert {"noise_std", "penalty on noise_std"} <= set(model.summary().index)
    assert model.standard_errors().loc["noise variance", "std_error"] < 0.05
    x, y, model = line
    constant = gf.NSGPR(varying_noise=False).fit(x, y)
    np.testing.assert_array_equal(model.predict(x).std, constant.predict(x).std)
    np.testing.assert_allclose(model.parameters_at(x).noise_std ** 2, model.noise_variance_)


def test_varying_noise_equals_dense_also_in_gpytorch(noisy):
    x, y, model = noisy
    points = np.r_[x, 0.11, 0.87]
    found = model.parameters_at(points)
    k = covariance(points[:, None], found.std, found.anisotropy) + np.diag(found.noise_std**2)
    centred = y - y.mean()
    assert model.log_likelihood_ == pytest.approx(
        multivariate_normal(cov=k[:50, :50]).logpdf(centred).sum()
    )
    gain, prediction = np.linalg.solve(k[:50, :50], k[:50, 50:]), model.predict(points[50:], True)
    np.testing.assert_allclose(prediction.mean, y.mean() + centred @ gain, atol=1e-8)
    np.testing.assert_allclose(prediction.std[0] ** 2, np.diag(k[50:, 50:] - k[50:, :50] @ gain))
    new = torch.tensor(points[50:, None])
    with torch.no_grad():
        stock = model.model_.likelihood(model.model_(new), new)
    np.testing.assert_allclose(stock.stddev, prediction.std, rtol=1e-6)


def test_settings_overrule_the_choice_of_noise(noisy, line):
    x, y = noisy[0][::2], noisy[1][:, ::2]
    for settings in ({"varying_noise": False}, {"noise_variance": 0.1}, {"varying_dims": []}):
        assert np.ptp(gf.NSGPR(penalty=1, **settings).fit(x, y).parameters_at(x).noise_std) == 0
    model = gf.NSGPR(penalty=[1, 2], varying_noise=True).fit(x, y)
    assert np.ptp(model.parameters_at(x).noise_std) > 0.3
    assert list(model.penalty_.values()) == [1, 2]


def test_intervals_match_the_standard_errors_of_a_stationary_fit(line):
    x, y, _ = line
    model = gf.NSGPR(varying_dims=[]).fit(x, y)
    (low, high), table = model.parameter_intervals([0.5], 0.9), model.standard_errors()
    widths = [np.log(getattr(high, n) / getattr(low, n)).item() for n in ("lengthscales", "std")]
    errors = table.std_error[table.index.str.startswith("kernel")]
    np.testing.assert_allclose(widths, 2 * 1.645 * errors, rtol=0.2)


def test_intervals_hold_the_truth_and_narrow_with_more_curves(surface):
    x, y, model = surface
    (low, high), found = model.parameter_intervals(x), model.parameters_at(x)
    for name, own in vars(found).items():
        assert getattr(low, name).shape == own.shape
        assert (
            np.mean((getattr(low, name) - 1e-9 <= own) & (own <= getattr(high, name) + 1e-9)) > 0.95
        )
    assert np.mean((low.std < 1 + x[:, 0]) & (1 + x[:, 0] < high.std)) > 0.8
    assert np.mean((low.anisotropy < turning(x)) & (turning(x) < high.anisotropy)) > 0.8
    few_low, few_high = copy.deepcopy(model).fit(x, y[:3]).parameter_intervals(x)
    assert np.log(few_high.std / few_low.std).mean() > 2 * np.log(high.std / low.std).mean()
    with pytest.raises(ValueError, match="level must be between"):
        model.parameter_intervals(x, 95)


def test_habits(line):
    x, y, model = line
    assert repr(clone(gf.NSGPR(n_basis=7))) == "NSGPR(n_basis=7)"
    for other in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        np.testing.assert_array_equal(other.predict(x).std, model.predict(x).std)
    assert {"std", "penalty on std", "noise variance"} <= set(model.summary().index)
    assert model.decompose(n_components=2).eigenvalues.shape == (2,)
    assert model.standard_errors().loc["noise variance", "std_error"] < 0.003
    frame, tensor = pd.DataFrame({"t": x}), torch.tensor(y)
    with torch.device("meta"):
        std = gf.NSGPR().fit(frame, tensor).parameters_at(frame).std
    torch.testing.assert_close(std, torch.tensor(model.parameters_at(x).std))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"correlation": "pow.ex"}, "correlation must be one of"),
        ({"nu": 0}, "nu must be positive"),
        ({"varying_dims": [2]}, r"varying_dims has the columns \[2\], but x has 2"),
        ({"varying_dims": [1, -1]}, "varying_dims repeats"),
        ({"varying_dims": [True]}, "1 flags, but x has 2"),
        ({"n_basis": 0}, "n_basis must be"),
        ({"n_basis": 40}, "6,400 coefficients"),
        ({"periods": {0: -1}}, r"periods\[0\] must be positive"),
        ({"periods": {1: 2}, "varying_dims": 0}, "periods has column 1"),
        ({"penalty": [1, 2]}, "one for each of"),
        ({"penalty": -1}, "penalty must be a finite number, zero or more"),
        ({"varying_noise": "yes"}, "varying_noise must be"),
        ({"varying_noise": True, "noise_variance": 1}, "needs a noise_variance that is learned"),
        ({"neighbourhood": 1}, "neighbourhood must be"),
    ],
)
def test_bad_settings(surface, settings, message):
    with pytest.raises(ValueError, match=message):
        gf.NSGPR(**settings).fit(*surface[:2])


@pytest.mark.parametrize("index", range(3))
def test_no_worse_than_r(reference, index):
    case = reference("nsgpr")["cases"][index]
    given, truth = case["settings"], np.array(case["f_test"])
    model = gf.NSGPR("powered_exponential", 1.5, given["gamma"], given["whichTau"], given["nBasis"])
    model.set_params(mean="zero").fit(np.array(case["x_train"]), np.array(case["y_train"]))
    prediction = model.predict(case["x_test"])
    assert np.sqrt(np.mean((prediction.mean - truth) ** 2)) <= case["test_rmse"]
    assert 0.92 <= (np.abs(prediction.mean - truth) <= 1.96 * prediction.std).mean() <= 0.98
