"""Numba's cache never breaks a forecast, it can be filled ahead of time, and a compiled loop answers Ctrl-C."""

import errno
import os
import runpy
import signal
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from measured_systems import driven
from numba.core import caching

from karc_lightning import KARC
from karc_lightning.features import compiled, jit, kernels
from karc_lightning.models.baselines import ESN

SOURCE = """
from karc_lightning.features.jit import Vector, kernel

@kernel
def double(values: Vector) -> None:
    for i in range(len(values)):
        values[i] *= 2
"""


@pytest.fixture
def new_kernel(tmp_path, monkeypatch):
    """Each call gives the same kernel as a new process would find it: with nothing in memory."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(jit, "_annotated", [])
    Path("loop.py").write_text(SOURCE)

    def load_and_run():
        double, values = runpy.run_path(str(tmp_path / "loop.py"), run_name="__main__")["double"], np.arange(3.0)
        double(values)
        assert values.tolist() == [0, 2, 4]
        return bool(double.stats.cache_hits)

    return load_and_run


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", ["empty", "cut", "zeroed"])
def test_a_damaged_cache_is_compiled_again_and_mended(new_kernel, suffix, damage):
    assert not new_kernel()
    (path,) = Path("cache").rglob(f"*.{suffix}")
    data = path.read_bytes()
    half = len(data) // 2
    path.write_bytes({"empty": b"", "cut": data[:half], "zeroed": data[:half] + bytes(64) + data[half + 64 :]}[damage])
    assert [new_kernel(), new_kernel()] == [False, True]


def test_a_full_disk_only_leaves_the_cache_empty(new_kernel, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", fail)
    assert [new_kernel(), new_kernel()] == [False, False]


def test_it_works_where_no_folder_can_be_written(new_kernel, monkeypatch):
    monkeypatch.setattr(caching.CacheImpl, "_locator_classes", [])
    assert [new_kernel(), new_kernel()] == [False, False]


def test_a_kernel_that_another_process_is_compiling_is_waited_for(new_kernel, tmp_path, monkeypatch):
    Path("loop.py").write_text(SOURCE + "\nif __spec__:\n    import karc_lightning.features.jit as j; j.compile_all()")
    with subprocess.Popen([sys.executable, "-m", "loop"], env=os.environ | {"NUMBA_CACHE_DIR": "cache"}) as process:
        monkeypatch.setattr(jit, "_compiling_ahead", [process])
        assert new_kernel()


def test_fits_use_the_very_types_that_are_compiled_ahead():
    jit.compile_all()
    states, push = driven()
    for settings in ({}, {"refine_steps": 20, "filtered": True}, {"states": 2, "combinations": 2}):
        model = KARC("monomial", 1, ridge=1e-2, max_solves=1, **settings).fit(states, inputs=push)
        model.forecast(states[:50], 5, inputs=push[:55])
    assert {one.__name__ for one in jit._annotated} >= {"staged_rollout", "rollout", "sweep", "sensitivities"}
    assert [len(one.signatures) for one in jit._annotated] == [1] * len(jit._annotated)


@pytest.mark.parametrize(
    ("model", "loop"),
    [
        (KARC("fourier", 6, 2, 2, 1e-3), "staged_rollout"),
        (KARC("fourier", 6, 2, 2, 1e-3, substeps=1), "rollout"),
        (ESN(50, ridge=1e-3), "echo_rollout"),
    ],
)
@pytest.mark.parametrize("starts", [1, 40])
def test_ctrl_c_ends_a_long_forecast_after_a_small_part_of_it(model, loop, starts, monkeypatch):
    wave, steps, original, done = np.sin(0.3 * np.arange(200)), 2_000_000 // starts, getattr(kernels, loop), []
    model.fit(wave)

    def interrupted(*arguments):
        original(*arguments)
        done.append(arguments[-1].size)
        if len(done) == 1:
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(kernels, loop, interrupted)
    monkeypatch.setattr(compiled.torch, "get_num_threads", lambda: 1)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        model.forecast(np.tile(wave, (starts, 1)), steps)
    signal.signal(signal.SIGINT, before)
    assert 0 < sum(done) < starts * steps / 2
