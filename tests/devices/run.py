"""Pytest, with the simulated device registered first."""

import sys

import pytest

from tests.devices.simulated import register

if __name__ == "__main__":
    register()
    sys.exit(pytest.main(["-p", "no:cacheprovider", *sys.argv[1:]]))
