"""The preconditioned solver, on dense matrices."""

import pytest
import torch
from linear_operator.utils.warnings import NumericalWarning
from torch.testing import assert_close

from gpfda_torch.operators.linalg.conjugate_gradients import conjugate_gradients

pytestmark = pytest.mark.filterwarnings("error")

POINTS = torch.linspace(0, 5, 30, dtype=torch.float64)
MATRIX = torch.exp(-(POINTS[:, None] - POINTS).abs()) + POINTS.diag() + 0.1 * torch.eye(30)
DIAGONAL = MATRIX.diagonal()[:, None]
RHS = torch.stack([POINTS.sin(), 1e-25 * POINTS, 0 * POINTS], dim=-1)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-8), (torch.float32, 1e-4)])
def test_batches_and_columns_of_any_size_meet_the_tolerance(dtype, tolerance):
    matrices = torch.stack([MATRIX, MATRIX + 5 * torch.eye(30)]).to(dtype)
    rhs = RHS.to(dtype).expand(2, -1, -1)
    solution = conjugate_gradients(matrices.matmul, rhs, lambda r: r / DIAGONAL.to(dtype))
    assert (solution.residual <= tolerance).all()
    error = solution.values - torch.linalg.solve(matrices, rhs)
    assert (error.abs().amax(-2) <= 50 * tolerance * rhs.abs().amax(-2)).all()


def test_a_perfect_preconditioner_takes_one_step():
    assert conjugate_gradients(MATRIX.matmul, RHS, MATRIX.inverse().matmul).steps.size(-1) == 1


def test_a_capped_solve_reports_its_true_residual():
    rhs = RHS[:, :1]
    with pytest.warns(NumericalWarning, match="after 3 steps") as caught:
        solution = conjugate_gradients(MATRIX.matmul, rhs, torch.clone, max_steps=3)
    residual = (rhs - MATRIX @ solution.values).norm() / rhs.norm()
    assert f"{residual:.2e}" in str(caught[0].message)


def test_nan_is_not_taken_for_convergence():
    with pytest.warns(NumericalWarning, match="residual of nan"):
        conjugate_gradients(lambda x: x * torch.nan, RHS, torch.clone)


def test_quadrature_over_a_basis_gives_the_determinant():
    probes = DIAGONAL[:, 0].sqrt().diag()
    solution = conjugate_gradients(MATRIX.matmul, probes, lambda r: r / DIAGONAL)
    assert_close(solution.log_quadrature().sum() + DIAGONAL.log().sum(), MATRIX.logdet())
