import pytest

from gpfda_torch.cube.compiled import jit


@pytest.fixture(autouse=True)
def _however_small(monkeypatch):
    monkeypatch.delenv("GPFDA_COMPILED", raising=False)
    monkeypatch.setattr(jit, "_MANY_CELLS", 0)
