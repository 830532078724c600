import pytest
import torch
from threadpoolctl import threadpool_info

from gpfda_torch.support.threads import serial_scipy


def bundled_threads():
    pools = threadpool_info()
    return [pool["num_threads"] for pool in pools if pool["prefix"] == "libscipy_openblas"]


def test_only_the_bundled_blas_is_limited_and_only_inside_the_context():
    before, torch_threads = bundled_threads(), torch.get_num_threads()
    if max(before, default=1) == 1:
        pytest.skip("the bundled BLAS has no threads to give up here")
    with serial_scipy():
        assert set(bundled_threads()) == {1}
        assert torch.get_num_threads() == torch_threads
    assert bundled_threads() == before
