"""Runs the `check_*.py` beside this file, in a process that has the simulated device.

Run some of them with `python -m tests.devices.run tests/devices/check_batches.py -k room`.
"""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.devices.simulated import IS_SUPPORTED

FOLDER = Path(__file__).parent


@pytest.mark.skipif(not IS_SUPPORTED, reason="this torch cannot add a device from Python")
def test_on_a_simulated_device():
    command = [sys.executable, "-m", "tests.devices.run", "-q", *sorted(FOLDER.glob("check_*.py"))]
    run = subprocess.run(command, cwd=FOLDER.parents[1], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
