"""The emulation changes torch for good, so it runs in processes of its own."""

import subprocess
import sys
from pathlib import Path

import pytest
from problems import ROOT

from benchmarks import waits

# The emulated device's thread may abort an orderly exit.
TESTS = "import os, sys, pytest; status = pytest.main(sys.argv[1:]); sys.stdout.flush(); os._exit(status)"
PROBE = """
import os, torch
from benchmarks.second_device import DEVICE
torch.ones(2).to(DEVICE).requires_grad_().exp().sum().backward()
os._exit(0)
"""


def run(*arguments):
    return subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True, timeout=600)


@pytest.fixture(scope="module")
def emulation():
    if (probe := run("-c", PROBE)).returncode:
        pytest.skip(f"This release of torch cannot emulate a device: {probe.stderr.strip().splitlines()[-1:]}")


def test_the_public_functions(emulation):
    tests = run("-c", TESTS, "-q", "--tb=short", str(Path(__file__).with_name("on_second_device.py")))
    assert tests.returncode == 0, tests.stdout[-5000:]


def test_a_training_step_waits_less_often_than_with_torchdiffeq(emulation):
    for title, counts in waits.counted().items():
        assert counts[0] < counts[1] and counts[2] < counts[3], (title, counts)
