import json
import math
import multiprocessing
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import resdag
import torch
import yaml
from hypothesis import given
from hypothesis import strategies as st
from reservoirpy.nodes import Ridge

from karc_bench.paper import run as paper
from karc_bench.paper.figures import figures
from karc_bench.paper.measure import measure
from karc_bench.paper.peers import ResdagESN, ReservoirpyESN
from karc_bench.paper.processes import outcome, outcome_in_own_process
from karc_bench.paper.report import section, vpt_cell
from karc_bench.paper.rows import EXPERIMENTS
from karc_bench.paper.task import MODELS, Task, descend, search_settings
from karc_bench.results import markdown_table, read_record
from karc_datamodules import Lorenz63DataModule
from karc_lightning._configs import config_names, find_config
from karc_lightning.cli.main import main
from karc_lightning.evaluation.rollouts import Rollouts
from karc_lightning.metrics import valid_prediction_time
from karc_lightning.models.baselines import NGRC

ROWS = {row.name: row for rows in EXPERIMENTS.values() for row in rows}
TUNED = {name: search["settings"] for name, search in paper.stored_searches(paper.SHIPPED_SETTINGS).items()}
FIXTURE = Path(__file__).parents[1] / "fixtures" / "paper_bench_v1"
PEER = {"units": 30, "washout": 20, "ridge": 1e-4, "solver": "primal", "squares": True}
PEER |= {"spectral_radius": 0.5, "leak_rate": 0.8, "input_scaling": 0.5, "bias_scaling": 1.0}
ORDER_SEARCH = {"values": {"order": [1, 2]}, "smaller": {}, "frames": None, "rounds": 1}
TWO_ROWS = ["bench", "lorenz63", "--quick", "--output", "out", "--models", "lorenz63/NG-RC"]


@pytest.fixture
def same_process(monkeypatch):
    monkeypatch.setattr(paper, "outcome_in_own_process", outcome)


def test_bench_writes_its_reports_and_resumes():
    main(TWO_ROWS)
    first = json.loads(Path("out/paper.json").read_text())["experiments"]["lorenz63"]
    assert [row["label"] for row in first] == ["NG-RC", "NG-RC, high order"]
    assert first[0]["dimension"] == 28 and len(first[0]["valid_steps"]) == 3 and 0.05 < first[0]["peak_gb"] < 2
    assert "Quick mode" in Path("out/paper.md").read_text() and "| NG-RC | 28 |" in Path("out/paper.md").read_text()
    pictures = {path.name for path in Path("out/figures").iterdir()}
    assert pictures == {f"lorenz63_{kind}.png" for kind in ("trajectories", "errors", "vpt")}

    (cut_short,) = (path for path in Path("out/rows").glob("*.json") if '"dimension": 28' not in path.read_text())
    cut_short.write_text(cut_short.read_text()[:40])
    lines = [paper.Bench(Path("out"), quick=True).run(ROWS[f"lorenz63/{row['label']}"]) for row in first]
    assert ["(stored)" in line for line in lines] == [True, False]
    assert read_record(cut_short, 1)["valid_steps"] == first[1]["valid_steps"]


def test_a_worker_s_death_or_error_reaches_the_caller():
    assert "exit code -9" in outcome_in_own_process("signal:raise_signal", signal.SIGKILL)["error"]
    assert "invalid literal" in outcome_in_own_process("builtins:int", "x")["error"]


def interrupt_a_stuck_worker():
    def press_ctrl_c():
        while not multiprocessing.active_children():
            time.sleep(0.05)
        time.sleep(0.2)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=press_ctrl_c, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        outcome_in_own_process("time:sleep", 60)
    signal.signal(signal.SIGINT, before)
    assert not multiprocessing.active_children()


def test_ctrl_c_ends_a_worker_that_is_stuck():
    # In an interpreter of its own, where no earlier test can have left a child behind.
    call = f"import runpy; runpy.run_path({__file__!r})['interrupt_a_stuck_worker']()"
    subprocess.run([sys.executable, "-c", call], check=True)


def test_tuning_changes_what_later_runs_use_and_they_do_not_resume_the_old_rows(same_process):
    row, before = ROWS["lorenz63/NG-RC, high order"], paper.Bench(Path("out"), quick=True)
    before.run(row)
    paper.Bench(Path("out"), quick=True).run(row._replace(settings=row.settings | {"order": 2}), ORDER_SEARCH)
    assert before.stored(row) is not None and paper.Bench(Path("out"), quick=True).stored(row) is None
    assert paper.stored_searches(Path("out/settings.json"))[row.name]["settings"]["order"] == 2


def test_a_row_that_cannot_run_is_reported_and_the_rest_go_on(same_process, monkeypatch):
    fits = ROWS["lorenz63/NG-RC"]
    too_large = fits._replace(label="huge", settings=fits.settings | {"order": 60})
    monkeypatch.setitem(EXPERIMENTS, "rank", [too_large, fits])
    with pytest.raises(SystemExit) as stop:
        main(["bench", "rank", "--quick", "--output", "out"])
    assert stop.value.code == 1
    assert (
        "not run: Fitting" in Path("out/paper.md").read_text() and "| NG-RC | 28 |" in Path("out/paper.md").read_text()
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["lorenz"], "Did you mean 'lorenz63'"),
        (["ks22", "--models", "LSTM"], "ks22/ESN"),
        (["rank", "--tune"], "nothing"),
    ],
)
def test_a_wrong_selection_names_the_choices(arguments, message, capsys):
    with pytest.raises(SystemExit):
        main(["bench", *arguments])
    assert message in capsys.readouterr().err


def test_stored_formats_are_read_and_newer_or_damaged_ones_refused():
    shutil.copytree(FIXTURE, "out")
    assert vpt_cell(read_record(Path("out/row.json"))) == "2.0 [1.0, ≥4.0]"
    assert paper.stored_searches(Path("out/settings.json"))["lorenz63/NG-RC"]["settings"]["stride"] == 2
    for text, message in (('{"format_version": 2}', "Upgrade"), ('{"format_ver', "damaged")):
        Path("out/settings.json").write_text(text)
        with pytest.raises(ValueError, match=message):
            paper.Bench(Path("out"), quick=True)


def test_short_first_rollouts_give_the_valid_times_of_the_data_module_s_full_ones():
    job = ROWS["lorenz63/NG-RC"].job({}, quick=True)
    job["data"] |= {"horizon": 400}
    record = measure(job)
    data = Lorenz63DataModule(**job["data"])
    model = NGRC(**job["settings"] | {"ridge": record["ridge"]}).fit(data.splits.train)
    history, truth = next(iter(data.rollout_loader("test", model.history_length)))["states"].split([2, 400], 1)
    assert record["valid_steps"] == valid_prediction_time(model.forecast(history, 400), truth)[0].tolist()
    assert max(record["valid_steps"]) > 2 * 44


@pytest.mark.parametrize("name", ["lorenz63/NG-RC", "shallow_water/VolterraRC"])
def test_validation_targets_are_neither_fitted_nor_tested(name):
    task = Task(ROWS[name].job({}, quick=True))

    def frames(array):
        return {frame.tobytes() for frame in np.asarray(array)}

    validation = frames(task.validation(1).truth.flatten(0, 1))
    assert validation.isdisjoint(frames(task.seen))
    starts = task.starts(1, task.data.horizon, task.test, task.data.lead_in)
    assert validation.isdisjoint(frames(Rollouts.read(task.test, starts, 1).truth.flatten(0, 1)))


@pytest.mark.parametrize("orders", [(1, 2), (2, 1)])
def test_a_rival_s_settings_are_kept_only_if_they_validate_better(orders):
    job = ROWS["lorenz63/NG-RC"].job({}, quick=True)
    job["settings"], job["rival_settings"] = (job["settings"] | {"order": order} for order in orders)
    assert measure(job)["dimension"] == 28


def test_the_search_finds_that_lorenz_needs_products_and_a_small_ridge():
    job = ROWS["lorenz63/NG-RC"].job({}, quick=True)
    job["settings"] |= {"order": 1, "ridge": 1.0}
    found = search_settings(job, ORDER_SEARCH)
    assert found["settings"]["order"] == 2 and found["settings"]["ridge"] < 1e-2
    assert [trial["order"] for trial in found["trials"]] == [1, 2]


@given(st.integers(-5, 15), st.integers(0, 9))
def test_the_walk_ends_at_the_allowed_point_nearest_the_minimum(minimum, start):
    assert descend(lambda index: abs(index - minimum), start, range(10)) == min(max(minimum, 0), 9)


def test_every_row_has_valid_settings_and_every_search_a_stored_outcome():
    for row in ROWS.values():
        job = row.job(TUNED, quick=False)
        MODELS[job["model"]](**job["settings"])
        if row.search:
            assert set(TUNED[row.name]) == {*row.search["values"], "ridge"}
            assert all(TUNED[row.name][name] in values for name, values in row.search["values"].items())


@pytest.mark.parametrize("name", [name for name in config_names() if ".baselines." in find_config(name).read_text()])
def test_a_baseline_s_config_holds_its_tuned_settings(name):
    model = yaml.safe_load(find_config(name).read_text())["model"]
    jobs = [row.job(TUNED, quick=False) for row in ROWS.values() if name.startswith(row.system) and row.search]
    ridge = {"ridge": model["init_args"]["ridge"]}  # Chosen at full size, after the search.
    tuned = [(job["model"], job[key] | ridge) for job in jobs for key in ("settings", "rival_settings") if key in job]
    assert (model["class_path"].rpartition(".")[2], model["init_args"]) in tuned
    assert isinstance(ridge["ridge"], float)


@pytest.mark.parametrize(
    ("name", "shape", "kinds"),
    [("ks22", (8,), ["space_time", "headline"]), ("shallow_water", (4, 4), ["snapshots", "mass"])],
)
def test_a_field_gets_its_pictures_and_columns_even_if_a_model_diverges(name, shape, kinds):
    record = read_record(FIXTURE / "row.json", 1) | {"nrmse": [None] * 3}
    curves, truth = np.array([[0.01, 0.1, math.inf]]), np.random.default_rng(0).normal(size=(100, *shape))
    arrays = {"truth": truth, "forecast": truth * np.nan, "errors": curves, "mass_errors": curves}
    runs = [record | {"system": name, "label": "ESN", "note": "", "paper": ROWS[f"{name}/ESN"].paper}]
    assert [kind for kind, _ in figures(name, runs, {"ESN": arrays})] == ["vpt", *kinds, "errors"]
    text = section(name, runs)
    assert "diverges" in text and ("from the end of training" in text) == (name == "shallow_water")


def test_a_table_cell_stays_one_cell():
    assert markdown_table([{"a": "x | y\nz"}]) == "| a |\n| --- |\n| x \\| y z |\n"


@pytest.fixture
def series():
    """Each coordinate spans [-1, 1] exactly, so the peers' scaling changes nothing."""
    values = np.sin(np.outer(np.arange(300), [0.2, 0.31]))
    return torch.from_numpy(2 * (values - values.min(0)) / np.ptp(values, axis=0) - 1)


def test_the_reservoirpy_peer_is_that_library_s_own_fit(series):
    peer = ReservoirpyESN(**PEER | {"ridge": 1.0}).fit(series).solve(1e-4)
    peer.reservoir.reset()
    features = np.hstack([peer.reservoir.run(series[:-1].numpy()), series[:-1]])
    readout = Ridge(1e-4).fit(features, series.diff(dim=0).numpy(), warmup=19)
    np.testing.assert_allclose(
        peer.forecast(series[None, :20], 1)[0, 0], series[19].numpy() + readout.step(features[19])
    )


def test_the_resdag_peer_is_that_library_s_own_fit(series):
    peer = ResdagESN(**PEER | {"ridge": 1.0}).fit(series).solve(1e-4)
    ours = peer.forecast(series[None, -20:], 10)
    peer.solve(1.0).readout.alpha = 1e-4
    resdag.ESNTrainer(peer.graph).fit((series[None, :19],), (series[None, 19:-1],), {"output": series[None, 20:]})
    torch.testing.assert_close(ours, peer.graph.forecast(series[None, -20:], horizon=10))
