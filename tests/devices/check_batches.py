"""On an accelerator, batches grow with its free memory and loops seldom wait for it."""

import pytest
import torch

import gpfda_torch as gf
from gpfda_torch.inference.likelihood.strips import places
from gpfda_torch.inference.optim.coordinates import Coordinates
from gpfda_torch.inference.optim.minimise import minimise_estimate
from gpfda_torch.operators.keops.products import Entries
from gpfda_torch.operators.linalg.cholesky import cholesky_in_place
from gpfda_torch.operators.linalg.chunking import row_slices
from gpfda_torch.operators.linalg.conjugate_gradients import conjugate_gradients
from gpfda_torch.support.lbfgs import evaluate
from gpfda_torch.support.memory import batch_size, require_room
from tests.devices.simulated import NAME, watch

CPU = torch.device("cpu")


@pytest.fixture
def device():
    return torch.device(NAME)


@pytest.mark.parametrize(("free", "growth"), [(0, 1), (2**30, 4), (2**30 - 1, 2), (2**39, 64)])
def test_batches_grow_as_free_memory_allows(device, free, growth):
    shape = torch.Size((2**16, 2**10))
    with watch(free_bytes=free):
        assert batch_size(2**20, device) == growth * 2**20
        assert batch_size(2**20, CPU) == 2**20
        assert len(row_slices(shape, device=device)) == 64 // growth
        assert len(row_slices(shape, device=CPU)) == 64


def test_a_matrix_takes_fewer_panels(device):
    assert len(places(3000, device)) == 1 < len(places(3000, CPU))


def test_room_is_free_memory_and_what_torch_has_cached(device, monkeypatch):
    with watch(free_bytes=10**9):
        with pytest.raises(MemoryError, match=r"about 1\.6 GB .* has 1\.0 GB"):
            require_room("This", 10_000, 2, device, "")
        monkeypatch.setattr(getattr(torch, NAME), "memory_reserved", lambda device: 5 * 10**9)
        monkeypatch.setattr(getattr(torch, NAME), "memory_allocated", lambda device: 4 * 10**9)
        require_room("This", 10_000, 2, device, "")
        with pytest.raises(MemoryError, match=r"has 2\.0 GB"):
            require_room("This", 10_000, 3, device, "")


def test_an_estimator_refuses_what_free_memory_cannot_hold():
    x = torch.linspace(0, 1, 1500).numpy()
    with watch(free_bytes=10**8), pytest.raises(MemoryError, match=r"has 0\.1 GB"):
        gf.GPR(inference="exact", device=NAME).fit(x, x**2)


def test_a_matrix_free_product_takes_large_tiles_and_never_waits(device):
    tiles = []

    def submatrix(left, right, parameters):
        tiles.append(left.device.type)
        return (-(left - right.mT).square()).exp()

    def gradient(x):
        x = x.clone().requires_grad_()
        return torch.autograd.grad(Entries(submatrix).product(x, x, x[:1], x).sum(), x)[0]

    x = torch.linspace(0, 3, 1500, dtype=torch.float64)[:, None]
    with watch() as activity:
        found = gradient(x.to(device))
    torch.testing.assert_close(found.cpu(), gradient(x))
    assert (tiles.count(NAME), tiles.count("cpu")) == (2 * 2**2, 2 * 9**2)
    assert not activity.waits


def test_conjugate_gradients_wait_seldom_and_give_the_same(device):
    matrix = torch.logspace(0, 3, 200, dtype=torch.float64).diag()
    rhs = torch.ones(200, 1, dtype=torch.float64)
    expected = conjugate_gradients(matrix.matmul, rhs, torch.clone)
    with watch() as activity:
        found = conjugate_gradients(matrix.to(device).matmul, rhs.to(device), torch.clone)
    steps = expected.steps.size(-1)
    assert steps < found.steps.size(-1) <= 1.25 * steps
    assert activity.waits.total() < steps / 5
    assert torch.equal(found.values.cpu(), expected.values)
    torch.testing.assert_close(found.log_quadrature().cpu(), expected.log_quadrature())


@pytest.mark.parametrize("bad_row", [None, 0, 599])
def test_a_factorisation_by_panels_waits_once(device, bad_row):
    matrix = torch.eye(600, dtype=torch.float64) + 0.1
    if bad_row is not None:
        matrix[bad_row, bad_row] = -1
    with watch() as activity:
        factor = cholesky_in_place(matrix.to(device))
    assert activity.waits.total() == 1
    if bad_row is None:
        torch.testing.assert_close(factor.cpu(), torch.linalg.cholesky(matrix))
    else:
        assert factor is None


@pytest.mark.parametrize("start", [0.0, 0.3, 50.0])  # converged from the first step, or never
def test_optimisers_wait_once_for_a_gradient_or_never(device, start):
    module = torch.nn.Linear(2, 1)
    torch.nn.utils.vector_to_parameters(torch.full((3,), start), module.parameters())
    module.to(device, torch.float64)
    coordinates = Coordinates(module)

    def loss(step=0):
        return module.weight.square().sum() + module.bias.square().sum()

    def waits_of_adam(steps):
        with watch() as activity:
            minimise_estimate(loss, coordinates, steps, progress=False)
        return activity.waits.total()

    assert waits_of_adam(8) == waits_of_adam(24)
    with watch() as activity:
        evaluate(lambda point: coordinates.value_and_gradient(loss, point), coordinates.point())
    assert activity.waits.total() == 1
