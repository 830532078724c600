"""Run as a script, this file is one of the ranks of its own test."""

import os
import socket
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import gpytorch
import pytest
import torch
from torch import distributed

from gpfda_torch.inference.methods.vecchia.module import VecchiaGP

STEPS = torch.arange(32).view(2, 2, 8)  # step, rank, block


def gradients(wrap, batches):
    x = torch.rand(400, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    prior = gpytorch.priors.GammaPrior(2.0, 3.0)
    kernel = gpytorch.kernels.MaternKernel(ard_num_dims=2, lengthscale_prior=prior).double()
    parts = gpytorch.means.ConstantMean(), kernel, gpytorch.likelihoods.GaussianLikelihood()
    model = wrap(VecchiaGP(x, x.sum(-1).sin(), *parts, m=12).double())
    optimiser, found = torch.optim.SGD(model.parameters(), lr=0.1), []
    for batch in batches:
        optimiser.zero_grad()
        (-model(batch)).backward()
        found.append([parameter.grad for parameter in model.parameters()])
        optimiser.step()
    return found


@pytest.mark.skipif(not distributed.is_gloo_available(), reason="torch was built without gloo")
def test_two_ranks_give_the_gradient_of_one_process(tmp_path):
    # The ranks meet through a file, and talk on the loopback interface only.
    loopback = next(name for _, name in socket.if_nameindex() if name in ("lo", "lo0"))
    env = {**os.environ, "GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    ranks = [subprocess.Popen([sys.executable, __file__, rank, tmp_path], env=env) for rank in "01"]
    try:
        assert [rank.wait(timeout=180) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    expected = gradients(lambda model: model, STEPS.flatten(1))
    for rank in "01":
        torch.testing.assert_close(torch.load(tmp_path / rank), expected, rtol=1e-10, atol=1e-12)


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    distributed.init_process_group(
        "gloo", (folder / "store").as_uri(), timedelta(seconds=120), world_size=2, rank=rank
    )
    found = gradients(torch.nn.parallel.DistributedDataParallel, STEPS[:, rank])
    torch.save(found, folder / str(rank))
    distributed.destroy_process_group()
