"""What is common to operators that are built from covariances between distinct sites."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import LinearOperator
from torch import Tensor

from gpfda_torch.operators.base.deferred import check_factor
from gpfda_torch.operators.base.draws import Normals
from gpfda_torch.operators.base.exact import ExactLinearOperator


class SitewiseLinearOperator(ExactLinearOperator):
    """An operator whose arguments end with a scale, ``(..., 1, 1)``, and then the covariances.

    The batch dimensions of the arguments broadcast. A covariance may be a kernel that is yet to be
    evaluated, and scaling leaves it so.
    """

    scale: Tensor
    covariances: list[LinearOperator]

    @property
    def _tensor_args(self) -> tuple[Tensor, ...]:
        return self._args_memo[: -len(self.covariances)]

    @property
    def _args(self) -> tuple[Tensor | LinearOperator, ...]:
        # `detach`, `to` and the like work through this, and would miss or alter the parameters of
        # an unevaluated kernel.
        for part in self.covariances:
            if isinstance(part, LazyEvaluatedKernelTensor):
                check_factor(part.kernel, part.x1, part.x2)
        return *self._tensor_args, *(part.evaluate_kernel() for part in self.covariances)

    @_args.setter
    def _args(self, args: tuple[Tensor | LinearOperator, ...]) -> None:
        self._args_memo = args

    @property
    def dtype(self) -> torch.dtype:
        return self._tensor_args[0].dtype

    @property
    def device(self) -> torch.device:
        return self._tensor_args[0].device

    @property
    def _is_covariance(self) -> bool:
        return bool((self.scale >= 0).all())

    def _narrow_draw(self, normals: Normals) -> Tensor | None:
        return self._draw(normals) if self._is_covariance else None

    def _size_with(self, num_rows: int, num_columns: int) -> torch.Size:
        batch_shape = torch.broadcast_shapes(*(arg.shape[:-2] for arg in self._args_memo))
        return torch.Size((*batch_shape, num_rows, num_columns))

    def _with_scale(self, scale: Tensor) -> LinearOperator:
        return type(self)(*self._tensor_args[:-1], scale, *self.covariances, **self._kwargs)

    def _mul_constant(self, other: Tensor | float) -> LinearOperator:
        factor = torch.as_tensor(other, dtype=self.dtype, device=self.device)
        return self._with_scale(self.scale * factor[..., None, None])

    def _mul_matrix(self, other: LinearOperator) -> LinearOperator:
        # A batch of output scales on an unbatched kernel arrives here.
        if other.matrix_shape == (1, 1):
            return self._mul_constant(other.to_dense()[..., 0, 0])
        return super()._mul_matrix(other)

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return self._with_scale(self.scale.expand(*batch_shape, 1, 1))

    def _permute_batch(self, *dims: int) -> LinearOperator:
        return self._map_batch(lambda tensor: tensor.permute(*dims, -2, -1))

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return self._map_batch(lambda tensor: tensor.unsqueeze(dim))

    def _index_batch(self, batch_indices: tuple[Any, ...]) -> LinearOperator:
        if all(selects_all(index) for index in batch_indices):
            return self
        return self._map_batch(lambda tensor: tensor[batch_indices])

    def _broadcast(self, tensor: Tensor) -> Tensor:
        return tensor.expand(*self.batch_shape, *tensor.shape[-2:])

    def _map_batch(self, function: Callable[[Tensor], Tensor]) -> LinearOperator:
        args = (function(self._broadcast(arg.to_dense())) for arg in self._args_memo)
        return type(self)(*args, **self._kwargs)


def selects_all(index: Any) -> bool:
    """Whether ``index`` is a bare colon."""
    return isinstance(index, slice) and index == slice(None)
