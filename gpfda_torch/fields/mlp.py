"""Fields given by a small neural network."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear

from gpfda_torch.fields.columns import Columns, Dims
from gpfda_torch.fields.field import Constants, Field
from gpfda_torch.fields.penalty import penalise
from gpfda_torch.support.checks import checked_count, checked_interval
from gpfda_torch.support.tensors import require_float64


class MLPField(Field):
    r"""The function :math:`\exp g(x)`, or :math:`g(x)`, where g is a tanh network.

    Inputs are ``(..., n, d)``, and a batch of them shares the field. The last layer starts with
    weights of zero, so the field starts at a constant. It is smooth and bounded everywhere.

    Args:
        domain: The range ``(lower, upper)`` of the input, or a list with one for each axis. It is
            mapped to [-1, 1], and inputs may lie outside it.
        num_outputs: K for values ``(..., n, K)``, or None for ``(..., n)``.
        hidden: The widths of the hidden layers.
        initial: The constant at which the field starts: one number, or K. By default g is zero.
        positive: Whether the field is :math:`\exp g`.
        active_dims: The input column of each axis. By default the inputs have no other columns.
        scalar_input: Whether inputs are ``(..., n)``, as they are for eigenfunctions.
        penalty: :math:`\lambda`. The weights w, but not the biases, have the log prior
            :math:`-\lambda \|w\|^2 / 2`, which draws the field towards a constant.
        seed: Seeds the hidden layers. Give the fields in a sum of kernels different seeds.

    Example:
        >>> import torch
        >>> field = MLPField([(0, 100), (0, 50)], num_outputs=1, initial=8.0)
        >>> field(torch.tensor([[20.0, 30.0]])).detach()
        tensor([[8.]])
    """

    def __init__(
        self,
        domain: tuple[float, float] | Sequence[tuple[float, float]],
        num_outputs: int | None = None,
        *,
        hidden: Sequence[int] = (32, 32),
        initial: Constants | None = None,
        positive: bool = True,
        active_dims: Dims | None = None,
        scalar_input: bool = False,
        penalty: float = 0.0,
        seed: int = 0,
    ) -> None:
        box = _checked_box(domain)
        columns = Columns("active_dims", active_dims, len(box))
        super().__init__(columns, num_outputs, positive, scalar_input)
        self.domain = box
        if not isinstance(hidden, Sequence):
            raise TypeError(f"hidden must be a list of layer widths, not {hidden!r}.")
        widths = [len(box), *(checked_count("A width in hidden", width) for width in hidden)]
        start = self._start(initial)
        generator = torch.Generator("cpu").manual_seed(seed)

        def draw(*shape: int, fan_in: int) -> Tensor:
            values = torch.randn(shape, generator=generator, device="cpu")
            return values.to(start) / math.sqrt(fan_in)

        weights = [draw(after, before, fan_in=before) for before, after in pairwise(widths)]
        biases = [draw(after, fan_in=before) for before, after in pairwise(widths)]
        self.weights = torch.nn.ParameterList([*weights, start.new_zeros(len(start), widths[-1])])
        self.biases = torch.nn.ParameterList([*biases, start])
        penalise(self, penalty, _squared_weights)

    def _unconstrained(self, x: Tensor) -> Tensor:
        require_float64("MLPField", x.device)
        # In float64, where subtracting a large offset loses nothing.
        lower, upper = x.new_tensor(self.domain, dtype=torch.float64).T
        h = (2 * (x - lower) / (upper - lower) - 1).to(x.dtype)
        for depth, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            h = linear(h.tanh() if depth else h, weight.to(x.dtype), bias.to(x.dtype))
        return h


def _squared_weights(field: MLPField) -> Tensor:
    return torch.stack([weight.square().sum() for weight in field.weights]).sum()


def _checked_box(domain: Any) -> tuple[tuple[float, float], ...]:
    try:
        len(domain[0])
    except (TypeError, IndexError):
        domain = [domain]
    return tuple(map(checked_interval, domain))
