"""Seeded properties: any mix of spellings reads back exactly, and no damage gets past a clear error."""

import csv
import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from karc_datamodules.files import read_file


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def random_table(rng):
    """The bytes of a table in a random dialect, its values, its names, and the cell that follows its time column."""
    length, width = rng.integers(35, 60), rng.integers(1, 5)
    values = np.round(rng.normal(size=(length, width)) * 10.0 ** rng.integers(0, 5, width), pick(rng, [2, 4, 8]))
    delimiter, decimal = pick(rng, [",.", ";.", ";,", "\t.", "\t,", " .", "|.", ",,"])
    form = pick(rng, [None, "number", "%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%Y-%m-%dT%H:%M:%S"])
    dates = pd.date_range(f"{rng.integers(1750, 2100)}-02-20", periods=length + 1, freq=pick(rng, ["D", "MS", "W"]))
    times = [str(5 * step) for step in range(length + 1)] if form in (None, "number") else list(dates.strftime(form))
    names = [f"größe{index}" for index in range(width)]
    rows = [[repr(value).replace(".", decimal) for value in row] for row in values.tolist()]
    has_header = rng.random() < 0.8
    header = list(names)
    if form:
        at = pick(rng, [0, width]) if has_header else 0
        header.insert(at, "time")
        for row, time in zip(rows, times, strict=False):
            row.insert(at, time)
        rows = rows[:: pick(rng, [1, -1])]
    if has_header and form and rng.random() < 0.3:
        header, rows = ["index", *header], [[str(number), *row] for number, row in enumerate(rows)]
    rows.insert(rng.integers(length), [])
    if has_header:
        rows = [*pick(rng, [[], [["Measurements at the north station"], []]]), header, *rows]
    text = io.StringIO()
    quoting, ending = pick(rng, [csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), pick(rng, ["\n", "\r\n", "\r"])
    csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=ending).writerows(rows)
    content = text.getvalue().encode(pick(rng, ["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return content, values, has_header and names, form and times[-1]


@pytest.mark.parametrize("seed", range(4))
def test_any_dialect_reads_back_exactly(tmp_path, seed):
    rng = np.random.default_rng(seed)
    for _ in range(40):
        content, values, names, following = random_table(rng)
        (tmp_path / "a.csv").write_bytes(content)
        try:
            recording = read_file(tmp_path / "a.csv")
        except ValueError as error:
            assert values.shape[1] == 1 and not following and "--decimal ," in str(error), content
            recording = read_file(tmp_path / "a.csv", decimal=",")
        assert recording.trajectories[0].tolist() == values.tolist(), content
        assert not names or recording.names == names, content
        timeline = recording.timelines[0]
        assert (timeline and list(timeline.spell(timeline.future(1)).values())) == (following and [[following]])


@pytest.mark.parametrize("seed", range(4))
def test_a_damaged_table_gives_finite_values_or_names_the_file(tmp_path, seed):
    rng = np.random.default_rng(100 + seed)
    outcomes = set()
    for _ in range(40):
        content = bytearray(random_table(rng)[0])
        for _ in range(pick(rng, [1, 1, 1, 3])):
            at = rng.integers(len(content))
            content[at : at + pick(rng, [0, 1, 5, 400])] = pick(rng, [b"", *(bytes([c]) for c in b'",;\n-9e:#\xff ')])
        (tmp_path / "a.csv").write_bytes(content)
        try:
            recording = read_file(tmp_path / "a.csv", gaps=pick(rng, ["error", "split", "interpolate", "ignore"]))
        except ValueError as error:
            # Each of the reader's own messages is made of sentences; one that leaked from a library is not.
            assert str(error).startswith("a.csv: ") and str(error).endswith(".") and ". " in str(error), content
            outcomes.add("refused")
        else:
            assert all(len(piece) and np.isfinite(piece).all() for piece in recording.trajectories), content
            outcomes.add("read")
    assert outcomes == {"read", "refused"}


def prose(rng):
    words = ["run", "Loop", "time", "of", "atoms", "=", "|", "box:", "on", "step", "4000", "0.25", "(1", "2)"]
    lines = [["using", "the", *rng.choice(words, rng.integers(9))] for _ in range(rng.integers(1, 60))]
    return [" ".join(line) for line in lines]


@pytest.mark.parametrize("seed", range(4))
def test_a_table_is_found_within_any_prose(tmp_path, seed):
    rng = np.random.default_rng(200 + seed)
    for _ in range(25):
        values = np.round(rng.normal(size=(rng.integers(12, 50), rng.integers(2, 7))), 5)
        names = [f"E{letter}" for letter in "abcdef"[: values.shape[1]]]
        rows = [["Step", *names], *([str(10 * step), *map(str, row)] for step, row in enumerate(values))]
        content = "\n".join([*prose(rng), *map("  ".join, rows), "Loop time of 2", *prose(rng)])
        (tmp_path / "log").write_text(content)
        recording = read_file(tmp_path / "log")
        assert (recording.names, recording.trajectories[0].tolist()) == (names, values.tolist()), content


@pytest.mark.parametrize("seed", range(4))
def test_a_faulty_row_never_cuts_a_table_short(tmp_path, seed):
    rng = np.random.default_rng(300 + seed)
    for _ in range(25):
        delimiter, at = pick(rng, ", ;"), rng.integers(2, 30)
        rows = [["t", "a", "b"], *([str(t), *map(str, rng.normal(size=2).round(4))] for t in range(30))]
        rows[at] = pick(rng, [["lost", "the", "signal"], ["reset"], [*rows[at], "7"], [rows[at][0], "ERR", "ERR"]])
        (tmp_path / "a.txt").write_text("\n".join(map(delimiter.join, rows)))
        with pytest.raises(ValueError, match=rf"[Ll]ine {at + 1}\b"):
            read_file(tmp_path / "a.txt")


@pytest.mark.parametrize("seed", range(8))
def test_slices_from_disk_equal_slices_of_the_array(tmp_path, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(2, 40, *rng.integers(1, 5, rng.integers(0, 3))))
    order = rng.permutation(values.ndim)
    np.save(tmp_path / "a.npy", np.array(values.transpose(order), order=pick(rng, "CF")))
    trajectory_axis, time_axis = (int(np.flatnonzero(order == axis)[0]) for axis in (0, 1))
    expected = values.transpose(0, 1, *order[order > 1])[1]
    frames = read_file(tmp_path / "a.npy", time_axis=time_axis, trajectory_axis=trajectory_axis, stream=True)
    frames = frames.trajectories[1]
    for _ in range(20):
        start, stop = rng.integers(-50, 50, 2).tolist()
        for key in (slice(start, stop), slice(start, stop, pick(rng, [-3, -1, 2])), start % 40 - 40):
            np.testing.assert_array_equal(frames[key], expected[key], strict=True)
        np.testing.assert_array_equal(frames.window(start, stop)[1:], expected[start:stop][1:])


def test_reading_a_table_imports_neither_torch_nor_the_optional_formats(tmp_path):
    (tmp_path / "a.csv").write_text("t,v\n0,1\n1,5\n2,2")
    code = "import sys, karc_datamodules; karc_datamodules.read_file(sys.argv[1]); print(*sys.modules)"
    result = subprocess.run([sys.executable, "-c", code, tmp_path / "a.csv"], capture_output=True, check=True)
    assert not set(result.stdout.decode().split()) & {
        "torch",
        "lightning",
        "h5py",
        "xarray",
        "openpyxl",
        "pyarrow.parquet",
    }
