"""The mini-batch loop against torch's own Adam."""

import torch

from gpfda_torch.inference.optim.adam import minimise_in_batches


def test_steps_equal_those_of_torch():
    def problem():
        a, b, idle = (torch.ones(shape).double().requires_grad_() for shape in [(2, 3), (), (2,)])
        return {a: 0.1, b: 0.03, idle: 0.1}, lambda i: (a.cumsum(1) * b - i % 3).square().sum() / 9

    ours, loss = problem()
    minimise_in_batches(loss, ours, 30)

    theirs, loss = problem()
    adam = torch.optim.Adam(
        [{"params": p, "lr": lr} for p, lr in theirs.items()], betas=(0.9, 0.99)
    )
    schedule = torch.optim.lr_scheduler.LambdaLR(adam, lambda i: min(1, 2 * (1 - i / 30)))
    for step in range(30):
        adam.zero_grad()
        loss(step).backward()
        torch.nn.utils.clip_grad_norm_(list(theirs), 1.0)
        adam.step()
        schedule.step()
    torch.testing.assert_close(list(ours), list(theirs))
