"""Warnings and refusals for the dense and iterative routes that linear_operator takes by itself.

A stock wrapper, such as the lazy tensor of a ``ScaleKernel``, chooses those routes without asking
the operator inside it. All that the operator can do is to see from the call stack why it is used.
"""

import sys
import warnings
from types import FrameType

import torch
from gpytorch import settings
from linear_operator.operators import LinearOperator
from linear_operator.utils.warnings import NumericalWarning, PerformanceWarning

from gpfda_torch.support.memory import MATRICES_TO_FIT, MATRICES_TO_PREDICT, require_room

_MOST_QUIET_ROWS = 4096
_EVALUATE_FIRST = (
    "To draw from the prior of a ScaleKernel, give the distribution kernel(x).evaluate_kernel(), "
    "or call the model inside gpytorch.settings.lazily_evaluate_kernels(False)."
)
_OTHER_ROUTES = (
    "Draws without base_samples keep the structure where there is one. Otherwise use fewer points, "
    "a NystromKernel or VecchiaGP."
)


def check_dense(operator: LinearOperator) -> None:
    """Refuse a square matrix that cannot fit, and warn of a large one that was not asked for."""
    size = operator.size(-1)
    if size <= _MOST_QUIET_ROWS or not operator.is_square:
        return
    batch = operator.batch_shape.numel()
    if _caller("_cholesky") is None:
        require_room("A dense covariance", size, batch, operator.device, _OTHER_ROUTES)
        return

    is_draw = _caller("root_decomposition") is not None
    fast = settings.fast_computations
    remedy = f"{_EVALUATE_FIRST} {_OTHER_ROUTES}" if is_draw else _OTHER_ROUTES
    matrices = MATRICES_TO_PREDICT
    if fast.log_prob.off() and not is_draw:
        matrices = MATRICES_TO_FIT
        remedy = (
            "fast_computations is off, as it is after importing BoTorch. To keep the kernel's "
            "structure, work inside gpytorch.settings.fast_computations(log_prob=True)."
        )
    task = "A Cholesky factor in place of the kernel's structure"
    announce_dense(task, size, matrices * batch, operator.device, remedy)


def announce_dense(task: str, size: int, matrices: int, device: torch.device, remedy: str) -> None:
    """Refuse matrices that cannot fit, and warn of large ones beyond ``max_cholesky_size``."""
    require_room(task, size, matrices, device, remedy)
    if size > max(_MOST_QUIET_ROWS, settings.max_cholesky_size.value()):
        warnings.warn(
            f"{task} needs dense matrices of {size:,} x {size:,}. {remedy}",
            PerformanceWarning,
            stacklevel=1,
        )


def warn_of_lanczos_root(exempt: type) -> None:
    """Warn if an operator, other than one of type ``exempt``, is taking a root by Lanczos."""
    frame = _caller("_root_decomposition")
    if frame is not None and not isinstance(frame.f_locals.get("self"), exempt):
        warnings.warn(
            "GPyTorch is taking a Lanczos root of rank at most "
            f"{settings.max_root_decomposition_size.value()} in place of this kernel's own, so "
            f"draws may have far too little variance. {_EVALUATE_FIRST}",
            NumericalWarning,
            stacklevel=1,
        )


def warn_of_stock_iterations() -> None:
    """Warn if a product is wanted by linear_operator's conjugate gradients."""
    if _caller("linear_cg") is not None:
        warnings.warn(
            "GPyTorch is iterating with a loose tolerance in place of this kernel's own solver, so "
            "the result can be far out. Drop rows with NaN targets, give a batch of targets a "
            "kernel of that batch shape, write a sum as SumKernel(a, b) or KeOpsKernel(a + b), or "
            "raise gpytorch.settings.max_cholesky_size.",
            NumericalWarning,
            stacklevel=1,
        )


def is_preparing_prediction() -> bool:
    """Whether an ``ExactGP`` is evaluating its kernel at the test points."""
    return _caller("_get_test_prior_mean_and_covariances", "gpytorch") is not None


def _caller(name: str, package: str = "linear_operator") -> FrameType | None:
    """Return the innermost running call of the package's function of that name."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        if frame.f_code.co_name == name and frame.f_globals["__name__"].startswith(package):
            break
        frame = frame.f_back
    return frame
