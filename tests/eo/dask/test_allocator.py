"""A worker's allocator is tuned only while a tile is being filled, and only if Dask has set it."""

from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from gpfda_torch.eo.dask import allocator
from gpfda_torch.eo.dask.allocator import reusing_memory

TRIM, MMAP = -1, -3  # as in glibc's malloc.h
TUNED, AS_ASKED = {MMAP: 2**25, TRIM: 2**26}, {MMAP: 2**17, TRIM: 65536}


@pytest.fixture
def libc(monkeypatch):
    """A glibc that only records its settings and its trims, in a worker that Dask started."""
    settings, trims = {}, []
    libc = SimpleNamespace(
        settings=settings, trims=trims, mallopt=settings.__setitem__, malloc_trim=trims.append
    )
    monkeypatch.setattr(allocator, "ctypes", SimpleNamespace(CDLL=lambda name: libc))
    monkeypatch.setattr(allocator.platform, "libc_ver", lambda: ("glibc", "2.36"))
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    monkeypatch.delenv("MALLOC_MMAP_THRESHOLD_", raising=False)
    return libc


def settings_in_a_tile(libc):
    with reusing_memory():
        return dict(libc.settings)


def test_the_settings_last_for_one_tile(libc):
    assert settings_in_a_tile(libc) == TUNED
    assert (libc.settings, libc.trims) == (AS_ASKED, [0])


def test_a_tile_that_fails_restores_them(libc):
    with pytest.raises(MemoryError), reusing_memory():
        raise MemoryError
    assert libc.settings == AS_ASKED


def test_only_the_last_thread_restores_them(libc):
    with reusing_memory(), ThreadPoolExecutor(1) as pool:
        pool.submit(settings_in_a_tile, libc).result()
        assert libc.settings == TUNED
    assert libc.settings == AS_ASKED


@pytest.mark.parametrize("case", ["no worker", "the user's own", "another libc"])
def test_any_other_process_is_left_alone(case, libc, monkeypatch):
    if case == "no worker":
        monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_")
    elif case == "the user's own":
        monkeypatch.setenv("MALLOC_MMAP_THRESHOLD_", "1000000")
    else:
        monkeypatch.setattr(allocator.platform, "libc_ver", lambda: ("", ""))
    assert settings_in_a_tile(libc) == libc.settings == {}
    assert not libc.trims
