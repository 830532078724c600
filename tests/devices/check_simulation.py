"""The simulated device catches planted faults, and allows what CUDA allows."""

import pytest
import torch

from tests.devices.simulated import NAME, DeviceFault, watch

FAULTS = {
    "sum": lambda there, here: there + here,
    "product": lambda there, here: here @ there,
    "list": lambda there, here: torch.cat([there, here]),
    "numpy": lambda there, here: there.numpy(),
    "array": lambda there, here: there.__array__(),
    "subscript": lambda there, here: here[there.long()],
    "values": lambda there, here: there.index_put_((there.long(),), here),
    "index_select": lambda there, here: there.index_select(0, here.long()),
    "written scalar": lambda there, here: here.sum().add_(there.sum()),
    "generator": lambda there, here: there.normal_(generator=torch.Generator()),
}
WAITS = {
    "item": lambda there: there.sum().item(),
    "branch": lambda there: bool(there.any()),
    "download": lambda there: there.cpu(),
    "mask": lambda there: there[there > 0],
    "error code": lambda there: torch.linalg.cholesky(there.diag()),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_planted_fault_is_caught(name):
    with pytest.raises(DeviceFault), watch():
        FAULTS[name](torch.ones(3, device=NAME), torch.ones(3))


@pytest.mark.parametrize("name", WAITS)
def test_a_planted_wait_is_counted(name):
    with watch() as device:
        WAITS[name](torch.ones(3, device=NAME))
    assert device.waits.total() == 1


def test_scalars_and_subscripts_may_come_from_the_cpu():
    with watch() as device:
        x = torch.arange(3.0, device=NAME).requires_grad_()
        (x[torch.tensor([2, 1])] * torch.tensor(3.0)).square().sum().backward()
    assert not device.waits
    assert x.grad.device.type == NAME
    assert x.grad.tolist() == [0, 18, 36]
