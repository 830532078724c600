"""What every kernel must do. Subclass `KernelContract` as `TestSomething`:

    from tests.kernels.contract import KernelContract

    class TestMine(KernelContract):
        def make_kernel(self, num_dims, **kwargs): ...
        def dense(self, kernel, x1, x2): ...

Override `make_inputs` and the class attributes where the defaults do not suit the kernel.
"""

import copy
import pickle

import gpytorch
import pytest
import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]


class KernelContract:
    num_dims = 2  # input columns; at most 3 unless `make_kernel` ignores `active_dims`
    offset_columns = ()  # the columns along which the kernel is stationary
    tolerance = 1e-9  # against `dense`, in float64

    def make_kernel(self, num_dims, **kwargs):
        """A picklable kernel on `num_dims` columns, given `batch_shape` and `active_dims`."""
        raise NotImplementedError

    def dense(self, kernel, x1, x2):
        """The (n, m) covariance of an unbatched float64 kernel by an independent formula."""
        raise NotImplementedError

    def make_inputs(self, *shape):
        """Valid (*shape, num_dims) float64 inputs, drawn with the seeded global generator."""
        return torch.rand(*shape, self.num_dims, dtype=torch.float64) * 2

    def differentiable(self, x):
        """The inputs, with the columns that have no gradient, such as an index, detached."""
        return x

    @pytest.fixture(autouse=True)
    def _seeded(self):
        with torch.random.fork_rng():
            torch.manual_seed(0)
            yield

    def kernel(self, **kwargs):
        """A float64 kernel, moved off its start so that the members of a batch differ."""
        kernel = self.make_kernel(self.num_dims, **kwargs).double()
        with torch.no_grad():
            for parameter in kernel.parameters():
                parameter.add_(0.2 * torch.randn_like(parameter))
        return kernel

    def assert_dense(self, actual, kernel, x1, x2):
        expected = torch.as_tensor(self.dense(kernel, x1, x2))
        assert_close(actual, expected, rtol=self.tolerance, atol=self.tolerance)

    @pytest.mark.parametrize(
        "name",
        # Its two tests of active_dims need ten columns. `test_active_dims` stands in for them.
        [name for name in dir(BaseKernelTestCase) if name[:5] == "test_" and "active" not in name],
    )
    def test_gpytorch_suite(self, name):
        case = _GPyTorchCase(self)
        if name == "test_kernel_dtype_device" and not list(self.kernel().parameters()):
            assert self.kernel().dtype == torch.float64  # GPyTorch's test needs a parameter
        else:
            getattr(case, name)()

    @pytest.mark.parametrize("device", DEVICES)
    @pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
    def test_equals_the_dense_formula(self, dtype, device):
        kernel, x1, x2 = self.kernel(), self.make_inputs(7), self.make_inputs(5)
        moved = copy.deepcopy(kernel).to(device, dtype)
        tolerance = self.tolerance if dtype == torch.float64 else 2e-4
        for other in (x1, x2):
            actual = moved(x1.to(device, dtype), other.to(device, dtype)).to_dense()
            expected = torch.as_tensor(self.dense(kernel, x1, other)).to(device, dtype)
            assert_close(actual, expected, rtol=tolerance, atol=tolerance)

    @pytest.mark.parametrize("coincident", [False, True])
    def test_parameter_gradients_equal_finite_differences(self, coincident):
        kernel, x = self.kernel(), self.make_inputs(3)
        x = x[[0, 0, 1]] if coincident else x
        parameters = [p for p in kernel.parameters() if p.requires_grad]
        if parameters:  # gradcheck perturbs them in place
            assert torch.autograd.gradcheck(
                lambda *_: kernel(x).to_dense(), parameters, fast_mode=True
            )

    @pytest.mark.parametrize("kernels", [(), (2,)])
    def test_tiles_equal_the_whole_matrix(self, kernels, monkeypatch):
        kernel = self.kernel(batch_shape=torch.Size(kernels))
        x1, x2 = self.make_inputs(7).requires_grad_(), self.make_inputs(5)
        weights = torch.randn(7, 12, dtype=x1.dtype)
        leaves = [x1, *(p for p in kernel.parameters() if p.requires_grad)]

        def values_and_gradients():
            x = self.differentiable(x1)
            values = torch.cat([kernel(x).to_dense(), kernel(x, x2).to_dense()], dim=-1)
            total = (weights * values).sum() + 0 * x1.sum()
            return values, torch.autograd.grad(total, leaves, materialize_grads=True)

        whole = values_and_gradients()
        monkeypatch.setattr("gpfda_torch.kernels.pairwise._TILE_SIDE", 2)
        assert_close(values_and_gradients(), whole)

    def test_input_gradients(self):
        kernel, x1, x2 = self.kernel(), self.make_inputs(3), self.make_inputs(2)
        x = x1[[0, 0, 1]].requires_grad_()
        total = kernel(self.differentiable(x)).to_dense().sum() + 0 * x.sum()
        assert torch.autograd.grad(total, x)[0].isfinite().all()

        free = torch.autograd.grad((self.differentiable(x) + 0 * x).sum(), x)[0][0]
        assert torch.autograd.gradcheck(
            lambda step: kernel(x1 + free * step, x2).to_dense() + 0 * step.sum(),
            torch.zeros_like(x1, requires_grad=True),
        )

    @pytest.mark.parametrize("kernels", [(), (3,)])
    @pytest.mark.parametrize("inputs", [(), (3,)])
    def test_diagonal(self, kernels, inputs):
        kernel = self.kernel(batch_shape=torch.Size(kernels))
        x1, x2 = self.make_inputs(*inputs, 3), self.make_inputs(*inputs, 3)
        for sets in [(x1,), (x1, x2), (x1, self.make_inputs(3, 3))]:
            expected = kernel(*sets).to_dense().diagonal(dim1=-2, dim2=-1)
            assert_close(kernel(*sets, diag=True), expected)
            assert_close(kernel(*sets).diagonal(), expected)

    def test_active_dims(self):
        columns = (self.num_dims, *range(self.num_dims - 2, -1, -1))  # (2, 0) for two columns
        kernel, x = self.kernel(active_dims=columns), self.make_inputs(5)
        bare = copy.deepcopy(kernel)
        bare.active_dims = None
        for wrap in (lambda k: k, lambda k: ScaleKernel(k).double(), lambda k: k + k):
            wide = torch.randn(5, self.num_dims + 1, dtype=x.dtype)
            wide[:, columns] = x
            assert_close(wrap(kernel)(wide).to_dense(), wrap(bare)(x).to_dense())
            assert_close(wrap(kernel)(wide, diag=True), wrap(bare)(x, diag=True))

    def test_members_of_a_batch(self):
        kernel = self.kernel(batch_shape=torch.Size([3]), active_dims=tuple(range(self.num_dims)))
        x = self.make_inputs(4)
        whole = kernel(x).to_dense()
        for i in range(3):
            assert kernel[i].batch_shape == ()
            assert_close(kernel[i](x).to_dense(), whole[i])
            assert_close(kernel(x)[i].to_dense(), whole[i])
            self.assert_dense(whole[i], kernel[i], x, x)
        assert_close(kernel[1:](x).to_dense(), whole[1:])
        assert_close(kernel.expand_batch(2, 3)(x).to_dense(), whole.expand(2, 3, 4, 4))
        assert_close(kernel[0].expand_batch(torch.Size([2]))(x).to_dense(), whole[[0, 0]])
        assert_close(kernel[0].expand_batch(2)[1](x).to_dense(), whole[0])

    def test_copies_agree(self):
        kernel, loaded, x = self.kernel(), self.kernel(), self.make_inputs(5)
        expected = kernel(x).to_dense()
        loaded(x).to_dense()  # whatever this caches must not survive
        loaded.load_state_dict(kernel.state_dict())
        for other in (loaded, copy.deepcopy(kernel), pickle.loads(pickle.dumps(kernel))):
            assert_close(other(x).to_dense(), expected)

    def test_symmetric_and_positive_definite(self):
        @settings(max_examples=15, derandomize=True, deadline=None, database=None)
        @given(st.integers(0, 2**31), st.lists(st.integers(0, 19), min_size=1, max_size=30))
        def check(seed, rows):
            torch.manual_seed(seed)
            matrix = self.kernel()(self.make_inputs(20)[rows]).to_dense()
            assert_close(matrix, matrix.mT)
            assert torch.linalg.eigvalsh(matrix).min() >= -1e-8 * matrix.trace()

        check()

    def test_repeated_and_unsorted_inputs(self):
        kernel, x, rows = self.kernel(), self.make_inputs(4), [3, 0, 3, 2, 1]
        assert_close(kernel(x[rows]).to_dense(), kernel(x).to_dense()[rows][:, rows])

    def test_large_offsets_in_float32(self):
        if not self.offset_columns:
            pytest.skip("the kernel is not stationary")
        kernel, x = self.kernel().float(), self.make_inputs(8).float()
        columns = list(self.offset_columns)
        x[:, columns] = (x[:, columns] * 2).round() / 2  # still exact after the shift
        far = x.clone()
        far[:, columns] += 4e6
        assert_close(kernel(far).to_dense(), kernel(x).to_dense())
        assert_close(kernel(far[:3], far[3:]).to_dense(), kernel(x[:3], x[3:]).to_dense())

    def test_makes_no_tensor_off_the_device(self):
        kernel, x = self.kernel(), self.make_inputs(5).requires_grad_()
        expected = kernel(x).to_dense()
        with torch.device("meta"):
            matrix, diagonal = kernel(x).to_dense(), kernel(x, diag=True)
            (matrix.sum() + diagonal.sum() + x.sum()).backward()
        assert_close(matrix, expected)
        assert_close(diagonal, expected.diagonal())

    def test_leaves_the_random_state_alone(self):
        kernel, x = self.kernel(), self.make_inputs(5)
        state = torch.get_rng_state()
        assert kernel(x).to_dense().equal(kernel(x).to_dense())
        assert torch.get_rng_state().equal(state)

    def _draw(self, n):
        x = self.make_inputs(n)
        covariance = self.kernel()(x).to_dense().detach() + 0.01 * torch.eye(n)
        return x, torch.linalg.cholesky(covariance) @ torch.randn(n, dtype=x.dtype)

    @pytest.mark.parametrize("device", DEVICES)
    def test_trains_and_predicts_in_an_exact_gp(self, device):
        x, y = (tensor.to(device) for tensor in self._draw(20))
        model = ExactModel(x, y, ScaleKernel(self.kernel())).to(device, x.dtype)
        _assert_trains(model, gpytorch.ExactMarginalLogLikelihood(model.likelihood, model), x, y)

        new = self.make_inputs(4).to(device)
        prior = model.kernel(torch.cat([x, new])).to_dense()
        noisy = prior[:20, :20] + model.likelihood.noise * torch.eye(20, device=device)
        weights = torch.linalg.solve(noisy, prior[:20, 20:]).mT
        variance = (prior[20:, 20:] - weights @ prior[:20, 20:]).diagonal()
        model.eval()
        with torch.no_grad():
            assert_close(model(new).mean, weights @ y)
            assert_close(model(new).variance, variance)
            assert_close(model(new.flip(0)).variance, variance.flip(0))
            assert_close(model(new[:1]).variance, variance[:1])
            assert_close(pickle.loads(pickle.dumps(model))(new).variance, variance)

    def test_prior_variances_take_linear_memory(self):
        kernel, x = ScaleKernel(self.kernel()).double(), self.make_inputs(2000)
        with torch.no_grad(), _LargestTensor() as largest:
            assert kernel(x, diag=True).shape == kernel(x).diagonal().shape == (len(x),)
        assert len(x) <= largest.size < len(x) ** 2 / 2

    @pytest.mark.parametrize("device", DEVICES)
    def test_trains_in_a_variational_gp(self, device):
        x, y = (tensor.to(device) for tensor in self._draw(20))
        learn = self.differentiable(x) is x
        model = VariationalModel(x[:8], ScaleKernel(self.kernel()), learn).to(device, x.dtype)
        _assert_trains(model, gpytorch.mlls.VariationalELBO(model.likelihood, model, 20), x, y)


def _assert_trains(model, objective, x, y):
    optimizer, losses = torch.optim.Adam(model.parameters(), lr=0.02), []
    for _ in range(8):
        optimizer.zero_grad()
        loss = -objective(model(x), y)
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0]
    for name, parameter in model.kernel.named_parameters():
        if parameter.requires_grad:
            assert parameter.grad is not None, name
            assert parameter.grad.isfinite().all(), name


class _LargestTensor(TorchFunctionMode):
    size = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.size = max(self.size, result.untyped_storage().nbytes() // result.element_size())
        return result


class _ZeroMean:
    def forward(self, x):
        mean = x.new_zeros(x.shape[:-1])
        return gpytorch.distributions.MultivariateNormal(mean, self.kernel(x))


class ExactModel(_ZeroMean, gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.kernel = kernel


class VariationalModel(_ZeroMean, gpytorch.models.ApproximateGP):
    def __init__(self, inducing, kernel, learn_inducing=True):
        posterior = gpytorch.variational.CholeskyVariationalDistribution(len(inducing))
        strategy = gpytorch.variational.VariationalStrategy
        super().__init__(strategy(self, inducing, posterior, learn_inducing))
        self.kernel = kernel
        self.likelihood = gpytorch.likelihoods.GaussianLikelihood()


class _GPyTorchCase(BaseKernelTestCase):
    """GPyTorch's own suite, on the contract's kernel and inputs."""

    def __init__(self, contract):
        self.contract = contract

    def create_kernel_no_ard(self, **kwargs):
        return self.contract.kernel(**kwargs).float()

    def create_kernel_ard(self, num_dims, **kwargs):
        return self.create_kernel_no_ard(**kwargs)

    def create_data_single_batch(self):
        return self.contract.make_inputs(2, 3).float()

    def create_data_double_batch(self):
        return self.contract.make_inputs(3, 2, 12).float()

    def assertAllClose(self, actual, expected, rtol, atol):
        assert_close(actual, expected, rtol=rtol, atol=atol)

    def assertEqual(self, actual, expected):
        assert actual == expected

    def assertNotEqual(self, actual, expected):
        assert actual != expected

    def assertRaisesRegex(self, error, pattern):
        return pytest.raises(error, match=pattern)
