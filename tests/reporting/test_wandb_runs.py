"""Real offline runs, read back from the file that `wandb sync` would send."""

import json
import os
import struct
from types import SimpleNamespace

import pytest
import yaml

from karc_lightning._configs import config_directory
from karc_lightning.cli.main import main
from karc_lightning.reporting import destinations
from karc_lightning.reporting.dashboard import build_workspace

wandb = pytest.importorskip("wandb")
workspaces = pytest.importorskip("wandb_workspaces.workspaces")

SWEEP = yaml.safe_load((config_directory() / "sweeps" / "lorenz63.yaml").read_text())
SMALL = ["--data.n_train=500", "--data.n_starts=3", "--data.horizon=80", "--trainer.enable_progress_bar=false"]
BLOCK = 32 * 1024


def records(path):
    """After a 7-byte header come fragments, each with a 7-byte header, that never cross a block's end."""
    data, offset, pending = path.read_bytes(), 7, b""
    while offset + 7 <= len(data):
        if (left := BLOCK - offset % BLOCK) < 7:
            offset += left
            continue
        _, length, kind = struct.unpack_from("<IHB", data, offset)
        pending += data[offset + 7 : offset + 7 + length]
        offset += 7 + length
        if kind in (1, 4):  # a whole record, or its last fragment
            yield wandb.proto.wandb_internal_pb2.Record.FromString(pending)
            pending = b""


def as_dict(items):
    return {".".join(item.nested_key) or item.key: json.loads(item.value_json) for item in items}


def run_sweep_trial(folder, *, online=False):
    """The command that a sweep's agent would run for the first value of each parameter."""
    trial = [
        f"--{name}={choice.get('values', [choice.get('value')])[0]}" for name, choice in SWEEP["parameters"].items()
    ]
    assert SWEEP["command"][0] == "karc" and SWEEP["command"][-1] == "${args}"
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for name in ("WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR"):
            patch.setenv(name, str(folder / "home"))
        assert os.environ["WANDB_MODE"] == "offline"
        if online:
            patch.setattr(destinations, "is_online", lambda logger: True)
        try:
            main([*SWEEP["command"][1:-1], *trial, *SMALL])
        finally:
            wandb.finish()
            wandb.teardown()
    (path,) = folder.glob("wandb/offline-run-*/run-*.wandb")
    run = SimpleNamespace(files=path.parent / "files", folder=folder, config={}, history=[], artifacts=[], axes={})
    for record in records(path):
        run.config |= as_dict(record.config.update)
        if record.HasField("history"):
            run.history.append(as_dict(record.history.item))
        elif record.HasField("artifact") and record.artifact.type == "model":
            run.artifacts.append(record.artifact)
        elif record.HasField("metric"):
            run.axes[record.metric.name] = record.metric.step_metric
    run.last = {key: value for row in run.history for key, value in row.items()}
    return run


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return run_sweep_trial(tmp_path_factory.mktemp("offline"))


def test_the_run_holds_the_settings_and_the_sweeps_metric(run):
    assert (run.config["model_class"], run.config["basis"], run.config["n_basis"]) == ("KARC", "chebyshev", 4)
    assert run.config["data"]["system"] == "lorenz63" and run.config["data"]["n_train"] == 500
    assert run.last[SWEEP["metric"]["name"]] > 1 and run.last["test/nrmse"] < 0.01


@pytest.mark.parametrize("key", ["val/forecast", "val/error", "test/forecast", "test/error", "ridge/search"])
def test_the_run_holds_the_same_pictures_as_the_local_report(run, key):
    (local,) = run.folder.glob(f"*/*/report/{key.replace('/', '_')}.png")
    assert (run.files / run.last[f"{key}.path"]).read_bytes() == local.read_bytes()
    assert {"checkpoints", "config.yaml"} <= {path.name for path in local.parents[1].iterdir()}


def test_the_run_holds_a_row_for_each_start(run):
    table = json.loads((run.files / run.last["test/starts.path"]).read_text())
    steps = sorted(row[table["columns"].index("vpt_steps")] for row in table["data"])
    assert steps == [run.last[f"test/vpt_steps{end}"] for end in ("_min", "", "_max")]


def test_the_run_holds_the_curves_on_axes_of_their_own(run):
    search = {row["ridge_curve/ridge"]: row["ridge_curve/score"] for row in run.history if "ridge_curve/score" in row}
    assert len(search) > 4 and min(search) <= run.last["fit/ridge"] <= max(search)
    errors = {row["test_curve/step"]: row["test_curve/nrmse"] for row in run.history if "test_curve/nrmse" in row}
    assert (min(errors), max(errors)) == (1, 80) and errors[1] < errors[80]
    assert run.axes["ridge_curve/score"] == "ridge_curve/ridge" and run.axes["test_curve/nrmse"] == "test_curve/step"


def test_the_checkpoint_is_an_artifact_only_when_online(run, tmp_path):
    assert not run.artifacts
    (artifact,) = run_sweep_trial(tmp_path, online=True).artifacts
    (entry,) = artifact.manifest.contents
    (checkpoint,) = tmp_path.glob("*/*/checkpoints/*.ckpt")
    assert (entry.path, entry.size) == ("model.ckpt", checkpoint.stat().st_size)


@pytest.fixture
def no_account(monkeypatch):
    def refuse():
        raise wandb.UsageError("No API key configured")

    monkeypatch.setattr(wandb, "Api", refuse)


def test_every_panel_of_the_dashboard_shows_something_that_a_run_logs(run, no_account):
    view = build_workspace(entity="team", project="karc")._to_model()
    assert json.loads(view.spec.model_dump_json(by_alias=True, exclude_none=True))
    logged = {key.split(".")[0] for key in run.last} | set(run.config)
    for section in workspaces.Workspace._from_model(view).sections:
        for panel in section.panels:
            metrics = [column.metric for column in getattr(panel, "columns", [])]
            for field in ("x", "y", "metrics", "media_keys", "table_name"):
                value = getattr(panel, field, [])
                metrics += value if isinstance(value, list) else [value]
            assert metrics and {getattr(metric, "name", metric) for metric in metrics} <= logged


def test_the_dashboard_is_listed_without_an_account(no_account, capsys):
    main(["dashboard", "--dry-run"])
    assert "Ridge search" in capsys.readouterr().out


@pytest.mark.parametrize(("mode", "fix"), [("offline", "--dry-run"), ("", "wandb login")])
def test_a_dashboard_that_cannot_be_saved_names_the_fix(no_account, monkeypatch, capsys, mode, fix):
    monkeypatch.setenv("WANDB_MODE", mode)
    with pytest.raises(SystemExit):
        main(["dashboard"])
    assert fix in capsys.readouterr().err


def test_a_server_that_refuses_the_dashboard_gives_no_traceback(no_account, monkeypatch, capsys):
    def refuse(workspace):
        raise RuntimeError("permission denied")

    monkeypatch.setenv("WANDB_MODE", "online")
    monkeypatch.setattr(workspaces.Workspace, "save", refuse)
    with pytest.raises(SystemExit, match="2"):
        main(["dashboard", "--entity", "team"])
    assert "permission denied" in capsys.readouterr().err
