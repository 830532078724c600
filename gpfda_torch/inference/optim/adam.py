"""Adam, for a loss that is seen in mini-batches."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from gpfda_torch.support.progress import progress_bar

_DECAYS = 0.9, 0.99  # of Adam's averages of the gradient and of its square


def minimise_in_batches(
    loss: Callable[[int], Tensor],
    learning_rates: Mapping[Tensor, float],
    steps: int,
    progress: bool | None = False,
) -> None:
    """Run Adam on `loss(step)`, a noisy estimate of a loss per observation.

    Each parameter has its learning rate. The rates fall to zero over the second half, which
    averages the noise away, and the gradient is clipped so that one batch with an outlier cannot
    undo the rest.
    """
    # Importing torch.optim's compiler takes seconds, and its loops over small tensors rival a loss.
    parameters = list(learning_rates)
    sizes = [p.numel() for p in parameters]
    rates = torch.cat([p.new_full((p.numel(),), rate) for p, rate in learning_rates.items()])
    mean, square = torch.zeros_like(rates), torch.zeros_like(rates)
    with torch.enable_grad(), progress_bar(steps, "Fitting", progress) as bar:
        for step in range(steps):
            parts = torch.autograd.grad(loss(step), parameters, materialize_grads=True)
            gradient = torch.cat([part.flatten() for part in parts])
            gradient /= (gradient.norm() + 1e-6).clamp(min=1)
            mean.lerp_(gradient, 1 - _DECAYS[0])
            square.lerp_(gradient.square(), 1 - _DECAYS[1])
            first, second = (1 - decay ** (step + 1) for decay in _DECAYS)
            move = rates * (mean / first) / ((square / second).sqrt() + 1e-8)
            move *= min(1, 2 * (1 - step / steps))
            for parameter, part in zip(parameters, move.split(sizes), strict=True):
                parameter.detach().sub_(part.view_as(parameter))
            bar.update()
