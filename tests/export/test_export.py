import ast
import copy
import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
from export_models import KINDS, fitted, record

from karc_lightning import KARC, forecast
from karc_lightning.bases import Fourier
from karc_lightning.models.karc.committee import joined

PAST, STEPS = 40, 100


def case():
    table, inputs = record()
    return table[500 : 500 + PAST].to_numpy(copy=True), inputs[500 : 500 + PAST + STEPS].to_numpy()


def exported(model):
    model.export("model.py")
    return runpy.run_path("model.py")


def run_onnx(model, state, inputs):
    model.export("model.onnx")
    onnx.checker.check_model("model.onnx", full_check=True)
    session, state, frames = onnxruntime.InferenceSession("model.onnx"), np.atleast_2d(state), []
    for row in inputs:
        known = {"inputs": np.tile(row, (len(state), 1))} if len(row) else {}
        state, frame = session.run(["next_state", "frame"], {"state": state} | known)
        frames.append(frame[0])
    return np.array(frames)


def assert_both_agree(model, history, inputs):
    expected, module = model.forecast(history, STEPS, inputs=inputs).numpy(), exported(model)
    np.testing.assert_allclose(module["forecast"](history, STEPS, inputs), expected, rtol=0, atol=1e-8)
    past = len(history)
    state = module["start"](history, None if inputs is None else inputs[:past])
    rows = np.empty((STEPS, 0)) if inputs is None else inputs[past - 1 : -1]
    np.testing.assert_allclose(run_onnx(model, state, rows), expected.reshape(STEPS, -1), rtol=0, atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_both_exports_agree_with_forecast(kind):
    assert_both_agree(fitted(kind), *case())


@pytest.mark.parametrize("kind", ["filtered", "hidden", "hidden filtered"])
def test_a_filter_takes_holes_and_the_shortest_history(kind):
    model, (history, inputs) = fitted(kind), case()
    assert_both_agree(model, history[-model.history_length :], inputs[PAST - model.history_length :])
    history[[1, 2, 20, -1], 0] = history[30] = np.nan
    assert_both_agree(model, history, inputs)


@pytest.mark.parametrize("jump", [0.1, 3.0])
def test_a_filter_that_loses_its_way_recovers_alike(jump):
    history, inputs = case()
    history[-4:, 0] += jump
    assert_both_agree(fitted("filtered"), history, inputs)


@pytest.mark.parametrize("shape", [(), (1,), (2, 2)])
@pytest.mark.parametrize("settings", [{"n_basis": 2}, {"states": 2, "combinations": 2, "max_solves": 2}])
def test_a_model_without_inputs_keeps_the_shape_of_its_frames(shape, settings):
    random = np.random.default_rng(0)
    waves = np.sin(0.3 * np.arange(400)[:, None] + np.arange(np.prod(shape, dtype=int))).reshape(400, *shape)
    waves += 0.01 * random.normal(size=waves.shape)
    assert_both_agree(KARC(**settings, order=1, ridge=1e-2).fit(waves), waves[:350], None)


@pytest.mark.parametrize("has_holes", [False, True])
def test_a_committee_of_unlike_members_leaves_out_those_that_fail(has_holes):
    wild, (history, inputs) = copy.deepcopy(fitted("monomial")), case()
    wild._method.stages[0]["weights"] *= 1e200
    model = joined([*map(fitted, ("filtered", "hidden", "differences", "rate", "hidden components")), wild], [])
    history[-3, 0] = np.nan if has_holes else history[-3, 0]
    with np.errstate(all="ignore"):
        assert_both_agree(model, history, inputs)


def test_splines_continue_alike_outside_the_training_range():
    model, (history, inputs) = fitted("bspline"), case()
    history[-2:] += [[15, -3], [-15, 3]]
    expected = model.forecast(history, 1, inputs=inputs[:PAST])
    np.testing.assert_allclose(exported(model)["forecast"](history, 1, inputs[:PAST]), expected, atol=1e-10)


def test_the_python_file_runs_without_torch_or_this_package():
    history, inputs = case()
    np.savez("case.npz", history=history, inputs=inputs)
    kinds = ["fourier", "chebyshev", "monomial", "bspline", "filtered", "hidden"]
    for kind in kinds:
        fitted(kind).export(f"{kind}_model.py")
    Path("numpy").symlink_to(Path(np.__file__).parent)
    script = (
        "import importlib.util, numpy; assert not importlib.util.find_spec('torch')\n"
        f"for kind in {kinds}:\n"
        "    numpy.save(kind, __import__(kind + '_model').forecast(steps=100, **numpy.load('case.npz')))"
    )
    subprocess.run([sys.executable, "-S", "-E", "-c", script], check=True)
    for kind in kinds:
        expected = fitted(kind).forecast(history, STEPS, inputs=inputs)
        np.testing.assert_allclose(np.load(f"{kind}.npy"), expected, rtol=0, atol=1e-8)


def test_column_names_stay_text():
    names = ["a'''\"\"\"\nopen('made', 'w')\\", "température {x} \ud800"]
    table = record()[0].set_axis(pd.Index(names, dtype=object), axis=1)
    model = KARC("monomial", 1, order=1, ridge=1e-3).fit(table)
    plain = KARC("monomial", 1, order=1, ridge=1e-3).fit(table.to_numpy())
    np.testing.assert_allclose(exported(model)["forecast"](table.iloc[:, ::-1], 5), model.forecast(table, 5))
    plain.export("plain.py")
    nodes = [[type(node) for node in ast.walk(ast.parse(Path(name).read_text()))] for name in ("model.py", "plain.py")]
    assert nodes[0] == nodes[1] and not Path("made").exists()
    model.export("model.onnx")
    assert json.loads(onnx.load("model.onnx").metadata_props[0].value) == names
    assert list(model.equations()) == names


def test_the_python_file_checks_its_arguments():
    run, (history, inputs), table = exported(fitted("fourier"))["forecast"], case(), record()[0]
    with pytest.raises(ValueError, match="at least 2 frames"):
        run(history[:1], 5, inputs[:6])
    with pytest.raises(ValueError, match=r"inputs of shape \(44, 1\)"):
        run(history, 5)
    with pytest.raises(ValueError, match="NaN"):
        run(history * np.nan, STEPS, inputs)
    with pytest.raises(ValueError, match="flow"):
        run(table.rename(columns={"flow": "other"})[:PAST], STEPS, inputs)
    assert run(history, 0, inputs[:PAST]).shape == (0, 2)


class Shifted(Fourier):
    def __call__(self, x):
        return super().__call__(x + 1)


def test_what_cannot_be_exported_is_refused_and_nothing_is_written(monkeypatch):
    field = np.sin(np.arange(60)[:, None] * 0.2 + np.arange(32) * np.pi / 16)
    Path("old.py").write_text("kept")
    refusals = {
        "basis of your own": KARC(Shifted(2), order=1).fit(field[:, 0]),
        "dense readout.*periodic": KARC(readout="periodic", n_basis=2).fit(field),
        "at most 2,048 values": KARC(n_basis=1, order=1, delays=1, ridge=1.0).fit(np.tile(field, 70)[:12]),
        "blends KARC": forecast(field[:, 0], 3, max_trials=1).model,
    }
    for reason, model in refusals.items():
        for name in ("old.py", "new/model.onnx"):
            with pytest.raises(ValueError, match=reason):
                model.export(name)
    with pytest.raises(ValueError, match=r"ends in \.py or \.onnx"):
        fitted("fourier").export("model.txt")
    with pytest.raises(RuntimeError, match="not fitted"):
        KARC().export("model.py")
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(ImportError, match="'onnx' extra"):
        fitted("fourier").export("model.onnx")
    assert [path.name for path in Path().iterdir()] == ["old.py"] and Path("old.py").read_text() == "kept"
