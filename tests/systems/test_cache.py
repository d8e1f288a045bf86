import json
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import platformdirs
import pytest
from hypothesis import given
from hypothesis.extra import numpy as arrays

from karc_datamodules.cache import FORMAT_VERSION, cache_directory, cached_array, entry_path

FIXTURE = Path(__file__).parents[1] / "fixtures" / "cache_v1"
VALUES = np.arange(12.0).reshape(4, 3)


def must_not_build():
    raise AssertionError("the entry should have been read")


def start_python(code, *arguments):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def test_an_entry_is_found_by_its_parameters_in_any_order(tmp_path):
    cached_array("ramp", {"a": 1, "b": 2.5}, lambda: VALUES, cache_dir=tmp_path)
    assert np.array_equal(cached_array("ramp", {"b": 2.5, "a": 1}, must_not_build, cache_dir=tmp_path), VALUES)
    assert np.array_equal(cached_array("ramp", {"a": 2, "b": 2.5}, lambda: -VALUES, cache_dir=tmp_path), -VALUES)


@given(arrays.arrays(arrays.floating_dtypes() | arrays.integer_dtypes(), arrays.array_shapes(min_side=0)))
def test_any_numeric_array_comes_back_bit_for_bit(tmp_path_factory, array):
    folder = tmp_path_factory.mktemp("entry")
    cached_array("any", {}, lambda: array, cache_dir=folder)
    found = cached_array("any", {}, must_not_build, cache_dir=folder)
    assert (found.dtype, found.shape, found.tobytes()) == (array.dtype, array.shape, array.tobytes())


def test_the_folder_is_the_argument_then_the_variable_then_the_users(tmp_path, monkeypatch):
    monkeypatch.setenv("KARC_CACHE_DIR", str(tmp_path / "variable"))
    assert cache_directory(tmp_path / "argument") == tmp_path / "argument"
    assert cache_directory() == tmp_path / "variable"
    monkeypatch.delenv("KARC_CACHE_DIR")
    assert cache_directory() == platformdirs.user_cache_path("karc-lightning")


def test_the_stored_version_1_entry_is_still_found_and_read(tmp_path):
    shutil.copytree(FIXTURE, tmp_path / "cache")
    assert np.array_equal(cached_array("ramp", {"rows": 4}, must_not_build, cache_dir=tmp_path / "cache"), VALUES)


@pytest.mark.parametrize("kept", [0, 0.1, 0.5, 0.99])
def test_a_truncated_entry_is_named_and_rebuilt(tmp_path, kept):
    cached_array("ramp", {}, lambda: VALUES, cache_dir=tmp_path)
    path = entry_path("ramp", {}, cache_dir=tmp_path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.warns(UserWarning, match=f"{path.name} is truncated or damaged"):
        assert np.array_equal(cached_array("ramp", {}, lambda: VALUES, cache_dir=tmp_path), VALUES)
    assert np.array_equal(cached_array("ramp", {}, must_not_build, cache_dir=tmp_path), VALUES)


@pytest.mark.parametrize("rows", [4, 400])
def test_no_damaged_byte_gives_wrong_numbers_or_an_error(tmp_path, rows):
    values = np.arange(3.0 * rows).reshape(rows, 3)
    cached_array("ramp", {}, lambda: values, cache_dir=tmp_path)
    path = entry_path("ramp", {}, cache_dir=tmp_path)
    sound = path.read_bytes()
    for position in [*range(0, 700, 3), *range(-140, 0, 3)]:
        damaged = bytearray(sound)
        damaged[position] ^= 1 << position % 8
        path.write_bytes(damaged)
        with warnings.catch_warnings(action="ignore"):
            assert np.array_equal(cached_array("ramp", {}, lambda: values, cache_dir=tmp_path), values)


def test_a_newer_entry_is_refused_and_left_alone(tmp_path):
    path = entry_path("ramp", {}, cache_dir=tmp_path)
    path.parent.mkdir()
    np.savez(path, header=json.dumps({"format_version": FORMAT_VERSION + 1}), unknown_layout=VALUES)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=rf"{path.name} has format version 2.*Upgrade"):
        cached_array("ramp", {}, must_not_build, cache_dir=tmp_path)
    assert path.read_bytes() == before


def test_an_unusable_folder_names_the_fix(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="KARC_CACHE_DIR"):
        cached_array("ramp", {}, must_not_build, cache_dir=tmp_path / "file")


def test_two_processes_filling_one_cache_build_each_entry_once(tmp_path):
    code = """
import sys, time, numpy as np
from karc_datamodules.cache import cached_array
print("ready", flush=True)
input()
for shard in range(6):
    def build():
        print(shard, flush=True)
        time.sleep(0.05)
        return np.full(100_000, shard)
    found = cached_array("shards", {"shard": shard}, build, cache_dir=sys.argv[1])
    assert np.array_equal(found, np.full(100_000, shard))
"""
    with start_python(code, tmp_path) as first, start_python(code, tmp_path) as second:
        assert first.stdout.readline() == second.stdout.readline() == "ready\n"
        for process in (first, second):
            print(file=process.stdin, flush=True)
        built = first.stdout.read().split() + second.stdout.read().split()
    assert first.returncode == second.returncode == 0
    assert sorted(built) == list("012345")


def test_a_kill_during_a_write_leaves_no_entry_no_held_lock_and_no_litter(tmp_path):
    code = """
import sys, numpy as np
from karc_datamodules.cache import cached_array
def stall(file, **members):
    file.write(b"PK half an archive")
    file.flush()
    print("writing", flush=True)
    input()
np.savez = stall
cached_array("ramp", {}, lambda: np.zeros(3), cache_dir=sys.argv[1])
"""
    with start_python(code, tmp_path) as writer:
        assert writer.stdout.readline() == "writing\n"
        writer.kill()
    assert not entry_path("ramp", {}, cache_dir=tmp_path).exists()
    assert np.array_equal(cached_array("ramp", {}, lambda: VALUES, cache_dir=tmp_path), VALUES)
    assert len(list((tmp_path / "ramp").glob("*.npz"))) == 1
