"""The fitting loop."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from gpfda_torch.progress import progress_bar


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
    parameters = list(learning_rates)
    groups = [
        {"params": [p for p in parameters if learning_rates[p] == rate], "lr": rate}
        for rate in sorted(set(learning_rates.values()))
    ]
    optimiser = torch.optim.Adam(groups, betas=(0.9, 0.99), foreach=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda i: min(1, 2 * (1 - i / steps)))
    with torch.enable_grad(), progress_bar(steps, "Fitting", progress) as bar:
        for step in range(steps):
            optimiser.zero_grad()
            loss(step).backward()
            torch.nn.utils.clip_grad_norm_(parameters, 1.0, foreach=True)
            optimiser.step()
            schedule.step()
            bar.update()
    optimiser.zero_grad()
