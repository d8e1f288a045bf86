"""`karc forecast` from end to end, on series whose continuation is known."""

import re

import matplotlib.image
import numpy as np
import pandas as pd
import pytest
import scipy.io

from karc_datamodules.files.arrays import assembly
from karc_lightning import KARC, load_model
from karc_lightning.cli.main import main

# The search ends by count, so that the results do not depend on the machine's speed.
QUICK = ["--max-trials", "4", "--budget-seconds", "30"]


@pytest.fixture
def karc(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def karc(file, steps, output, *flags):
        search = [] if "--model" in flags else QUICK
        main(["forecast", file, "--steps", str(steps), "--output", output, *search, *flags])
        return capsys.readouterr().out

    return karc


@pytest.fixture
def refusal(karc, capsys):
    def refusal(*arguments):
        with pytest.raises(SystemExit, match="2"):
            karc(*arguments)
        printed = capsys.readouterr()
        assert "Searching" not in printed.out
        return printed.err

    return refusal


def median(printed, name):
    return float(re.search(rf"^  {name} +(\S+) +\[", printed, re.MULTILINE)[1])


def henon(length):
    values = [0.1, 0.2]
    for _ in range(length + 98):
        values.append(1 - 1.4 * values[-1] ** 2 + 0.3 * values[-2])
    return np.array(values[100:])


def test_a_chaotic_series_is_continued_and_beats_the_baselines(karc):
    series = henon(505)
    np.save("map.npy", series[:500])
    printed = karc("map.npy", 5, "out/next.npy")
    np.testing.assert_allclose(np.load("out/next.npy"), series[500:], atol=1e-3)
    assert median(printed, "KARC") < 1e-3 * median(printed, "linear autoregression")
    # The last fifth is held out, and every start in it is used.
    errors = [np.mean((series[start : start + 5] - series[start - 1]) ** 2) for start in range(400, 496)]
    assert median(printed, "persistence") == pytest.approx(np.median(errors) / series[:400].var(), rel=0.01)
    assert "of 96 starts" in printed and "all 500 frames" in printed and "trusted for at least 5 steps" in printed
    assert np.load("out/next.intervals.npy").shape == (2, 5)
    assert matplotlib.image.imread("out/next.png").std() > 0.05


def test_neither_the_search_nor_the_tested_fit_sees_the_held_out_frames(karc):
    series = np.sin(0.3 * np.arange(200))
    series[160:] = np.sin(1.1 * np.arange(40))
    np.save("a.npy", series)
    # Four delays would fit both frequencies exactly, given any of the last fifth.
    assert median(karc("a.npy", 10, "out.npy"), "KARC") > 0.1


def test_a_table_with_a_ramp_and_a_constant_and_its_saved_model(karc, refusal):
    steps = np.arange(126)
    table = pd.DataFrame({"=wave": np.sin(steps / 2), "ramp": 3 * steps, "flat": 7})
    table.insert(0, "month", pd.date_range("2001-01", periods=126, freq="MS").strftime("%Y-%m"))
    table[:120][::-1].to_csv("in.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    karc("in.csv", 6, "out.csv", "--save-model", "model.ckpt", "--coverage", "0.8")
    written, intervals = pd.read_csv("out.csv"), pd.read_csv("out.intervals.csv")
    assert list(written) == ["month", "'=wave", "ramp", "flat"]
    assert list(written["month"]) == list(intervals["month"]) == list(table["month"][120:])
    np.testing.assert_allclose(written.iloc[:, 1:], table.iloc[120:, 1:], atol=1e-3)
    assert (intervals["ramp_lower"] <= written["ramp"]).all() and (written["ramp"] <= intervals["ramp_upper"]).all()
    assert load_model("model.ckpt").attachments["intervals"]["coverage"] == 0.8

    printed = karc("in.csv", 6, "again.csv", "--model", "model.ckpt")
    assert "Held-out" not in printed
    pd.testing.assert_frame_equal(pd.read_csv("again.csv"), written)
    pd.testing.assert_frame_equal(pd.read_csv("again.intervals.csv"), intervals)

    table.iloc[:, ::-1].to_csv("swapped.csv", index=False)
    karc("swapped.csv", 6, "b.csv", "--model", "model.ckpt")
    assert list(pd.read_csv("b.csv")) == list(written)[::-1]
    table.assign(more=steps % 5).to_csv("more.csv", index=False)
    assert "--variable '=wave' --variable 'ramp'" in refusal("more.csv", 6, "b.csv", "--model", "model.ckpt")
    np.save("wide.npy", np.ones((50, 4)))
    assert "frames of shape (3,)" in refusal("wide.npy", 6, "b.csv", "--model", "model.ckpt")
    assert "fits nothing" in refusal("in.csv", 6, "b.csv", "--model", "model.ckpt", "--seed", "1")


def test_a_field_with_time_last_and_both_ends_of_its_grid(karc):
    times, points = np.arange(65) * 0.1, np.linspace(0, 2 * np.pi, 17)
    wave = np.sin(points - times[:, None])
    scipy.io.savemat("wave.mat", {"u": wave[:60].T, "t": times[:60], "x": points})
    karc("wave.mat", 5, "out.npz", "--save-model", "model.ckpt")
    assert load_model("model.ckpt").state_shape == (17,)
    karc("wave.mat", 5, "again.csv", "--model", "model.ckpt")
    np.testing.assert_allclose(pd.read_csv("again.csv").iloc[:, 1:], wave[60:], atol=1e-3)
    with np.load("out.npz") as written:
        np.testing.assert_allclose(written["forecast"], wave[60:], atol=1e-3)
        np.testing.assert_allclose(written["time"], times[60:])


def test_several_trajectories_of_a_plane_streamed_from_disk(karc, monkeypatch):
    monkeypatch.setattr(assembly, "MOST_VALUES_IN_MEMORY", 100)
    phases = np.random.default_rng(0).uniform(0, 6, (10, 1, 4, 4))
    runs = np.sin(0.5 * np.arange(33)[:, None, None] + phases)
    np.savez("runs.npz", u=runs[:, :30], t=np.arange(30))
    printed = karc("runs.npz", 3, "out.npy")
    assert "streamed from disk" in printed and "each of the 10 series" in printed
    np.testing.assert_allclose(np.load("out.npy"), runs[:, 30:], atol=1e-3)


@pytest.mark.parametrize("series", [np.arange(52) * 2, np.full(52, 5)], ids=["ramp", "constant"])
def test_the_shortest_file_with_more_steps_than_frames(karc, series):
    np.save("a.npy", series[:12])
    printed = karc("a.npy", 40, "out.csv")
    np.testing.assert_allclose(np.loadtxt("out.csv"), series[12:], atol=0.05)
    assert "too short to score all 40 steps" in printed and "rough" in printed and "infinite" in printed


def test_after_a_split_the_model_starts_from_what_the_last_piece_has(karc):
    series = np.sin(0.3 * np.arange(303)) + np.sin(1.1 * np.arange(303))
    series[297] = np.nan
    np.save("a.npy", series[:300])
    printed = karc("a.npy", 3, "out.npy", "--gaps", "split", "--save-model", "model.ckpt")
    assert "frame 297" in printed and load_model("model.ckpt").history_length <= 2
    np.testing.assert_array_equal(np.load("out.npy"), load_model("model.ckpt").forecast(series[298:300], 3))


def test_a_diverging_forecast_is_named_and_stays_finite(karc):
    KARC(basis="monomial", n_basis=1, delays=1, order=1, ridge=1e-12).fit(1.5 ** np.arange(20)).save("growth.ckpt")
    np.savetxt("a.csv", 1.5 ** np.arange(20))
    printed = karc("a.csv", 3000, "out.npy", "--model", "growth.ckpt")
    assert "diverges at step 2" in printed and "no intervals" in printed
    np.testing.assert_allclose(np.load("out.npy"), np.full((3000, 1), 1.5**20), rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("a.csv", 5, "a.csv"), "overwrite the input"),
        (("a.intervals.csv", 5, "a.csv"), "overwrite the input"),
        (("a.csv", 5, "b.csv", "--save-model", "a.csv"), "overwrite the input"),
        (("a.csv", 5, "b.csv", "--save-model", "b.png"), "where the forecast goes"),
        (("a.csv", 5, "b.json"), "must end in"),
        (("a.csv", 5, "a.csv/b.csv"), "is a file"),
        (("a.cvs", 5, "b.csv"), "Did you mean 'a.csv'"),
        (("a.csv", 0, "b.csv"), "--steps must be"),
        (("a.csv", 10**13, "b.csv"), "Lower --steps"),
        (("a.csv", 5, "b.csv", "--coverage", "90"), "between 0 and 1"),
        (("a.csv", 5, "b.csv", "--model", "a.intervals.csv"), "cannot be read as a checkpoint"),
        (("a.csv", 5, "b.csv"), "at least 12 consecutive frames, and it has 3"),
    ],
)
def test_bad_input_is_refused_before_any_fit(refusal, tmp_path, arguments, message):
    for name in ("a.csv", "a.intervals.csv"):
        (tmp_path / name).write_text("1\n5\n2\n")
    assert message in refusal(*arguments)
    assert {path.read_text() for path in tmp_path.iterdir()} == {"1\n5\n2\n"}
