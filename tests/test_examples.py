"""Each example runs in a process of its own, forked from one that has the slow imports done."""

import multiprocessing
import runpy
import sys
from pathlib import Path

import pytest
import torch

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))
# Not this package: an example must still find every module of it that it needs.
LIBRARIES = ["gpytorch", "matplotlib.pyplot", "pandas", "sklearn.cluster", "torch._dynamo"]


@pytest.fixture
def exit_code(tmp_path, monkeypatch):
    """Run a script in an empty folder, which the new process takes from this one, like argv."""
    # KeOps starts CUDA on import, and CUDA does not survive a fork.
    can_fork = sys.platform == "linux" and not torch.cuda.is_available()
    context = multiprocessing.get_context("forkserver" if can_fork else "spawn")
    context.set_forkserver_preload(LIBRARIES)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.chdir(tmp_path)

    def run(script):
        monkeypatch.setattr(sys, "argv", [str(script)])
        process = context.Process(target=runpy.run_path, args=(str(script), None, "__main__"))
        process.start()
        process.join()
        return process.exitcode

    return run


@pytest.mark.parametrize("example", EXAMPLES, ids=[path.stem for path in EXAMPLES])
def test_example_runs(example, exit_code):
    assert exit_code(example) == 0


def test_scripts_share_no_state_and_can_fail(exit_code, tmp_path):
    script = tmp_path / "script.py"
    script.write_text("import torch\nassert not hasattr(torch, 'mark')\ntorch.mark = 1")
    assert [exit_code(script), exit_code(script)] == [0, 0]
    script.write_text("if __name__ == '__main__':\n    1 / 0")
    assert exit_code(script) == 1
