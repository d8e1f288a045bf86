import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch


@pytest.mark.parametrize("device", ["simulated", pytest.param("cuda", marks=pytest.mark.cuda)])
def test_everything_runs_on_a_second_device(device):
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("There is no CUDA device.")
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "--disable-warnings", "-p", "no:cacheprovider"]
    run = subprocess.run(
        [*command, Path(__file__).with_name("on_device.py")],
        env=os.environ | {"KARC_TEST_DEVICE": device},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0 and " passed" in run.stdout, run.stdout[-6000:]


@pytest.mark.skipif(sys.platform != "linux", reason="It reads the peak from /proc.")
def test_the_planned_memory_holds_the_peak_on_the_cpu_and_is_within_twice_it():
    run = subprocess.run([sys.executable, Path(__file__).with_name("memory_cases.py")], capture_output=True, text=True)
    ratios = [float(line.split()[-1]) for line in run.stdout.splitlines()]
    assert len(ratios) == 5 and all(1 <= ratio <= 2 for ratio in ratios), run.stdout + run.stderr
