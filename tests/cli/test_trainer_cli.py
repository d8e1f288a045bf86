import contextlib
import io
import re
import subprocess
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import yaml
from lightning import Callback, LightningModule

from karc_datamodules import Lorenz63DataModule
from karc_lightning import KARC, load_model
from karc_lightning import _configs as configs
from karc_lightning._configs import config_names, find_config
from karc_lightning.cli.main import main

DATA = {"n_train": 500, "horizon": 150, "n_starts": 3}
CONFIG = yaml.safe_dump(
    {
        "model": {
            "class_path": "karc_lightning.KARC",
            "init_args": {"basis": "chebyshev", "n_basis": 1, "delays": 2, "order": 2, "ridge": 1e-6},
        },
        "data": {"class_path": "karc_datamodules.Lorenz63DataModule", "init_args": DATA},
    }
)


class Gain(LightningModule):
    """A module of a user's own, trained by gradient descent."""

    def __init__(self, width: int = 3):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.zeros(width))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=1e-3)

    def training_step(self, batch):
        return (self.gain * batch["states"][:, :-1] - batch["states"][:, 1:]).square().mean()

    def validation_step(self, batch):
        self.log("val_loss", self.training_step(batch), batch_size=1)

    def test_step(self, batch):
        self.log("test/gain", self.gain.sum(), batch_size=1)


class StopEarly(Callback):
    def on_train_epoch_end(self, trainer, module):
        trainer.should_stop = True


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def karc(*arguments):
    """The labelled lines that the command prints. It may not warn."""
    with contextlib.redirect_stdout(io.StringIO()) as output, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        main([*map(str, arguments)])
    assert not [str(warning.message) for warning in caught if issubclass(warning.category, UserWarning)]
    labels = "Model|Validation|Test|Checkpoint|Config|Pictures|Forecasts"
    return dict(re.findall(rf"^({labels})  +(.*)$", output.getvalue(), flags=re.MULTILINE))


@pytest.fixture
def refusal(capsys):
    def refuse(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([*map(str, arguments)])
        message = capsys.readouterr().err
        assert stopped.value.code == 2 and message.count("\n") == 1
        return message

    return refuse


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    (folder / "small.yaml").write_text(CONFIG)
    with contextlib.chdir(folder):
        lines = karc("fit", "--config", "small.yaml", "--model.n_basis", 2)
    paths = {name.lower(): folder / lines[name] for name in ("Checkpoint", "Config", "Pictures")}
    return SimpleNamespace(lines=lines, given=folder / "small.yaml", **paths)


def test_fit_prints_the_scores_and_where_everything_is(fit):
    assert fit.lines["Model"] == "KARC, 91 features, ridge 1e-06"
    for split in ("Validation", "Test"):
        assert float(re.match(r"valid prediction time ([\d.]+) Lyapunov times", fit.lines[split])[1]) > 2
    assert (fit.pictures / "test_forecast.png").is_file()
    assert yaml.safe_load(fit.config.read_text())["model"]["init_args"]["n_basis"] == 2


@pytest.mark.parametrize(("command", "label"), [("validate", "Validation"), ("test", "Test")])
def test_a_checkpoint_scores_as_its_fit_did_whatever_the_configs_model_says(fit, command, label):
    assert karc(command, "--config", fit.given, "--ckpt_path", fit.checkpoint)[label] == fit.lines[label]


@pytest.mark.parametrize("options", [[], ["--output", "out/mine.npy"]])
def test_predict_writes_the_forecasts_of_the_test_starts(fit, options):
    written = karc("predict", "--config", fit.config, "--ckpt_path", fit.checkpoint, *options)["Forecasts"].split(",")[
        0
    ]
    assert written == (options[1] if options else "lightning_logs/version_0/forecasts.npy")
    data = Lorenz63DataModule(**DATA)
    expected = load_model(fit.checkpoint).forecast(data.splits.test[: data.lead_in + data.start_spacing], 150)
    assert np.load(written).shape == (3, 150, 3) and np.allclose(np.load(written)[1], expected, atol=1e-6)


def test_any_lightning_module_is_fitted_scored_and_reloaded(fit, refusal):
    own = ["--model", f"{__name__}.Gain", "--data", "Lorenz63DataModule", *(f"--data.{k}={v}" for k, v in DATA.items())]
    lines = karc("fit", *own, "--trainer.max_epochs", 2)
    assert lines["Validation"].startswith("loss ")
    assert float(lines["Test"].removeprefix("gain ")) > 0.1
    again = ["test", "--config", lines["Config"], "--ckpt_path", lines["Checkpoint"]]
    assert karc(*again)["Test"] == lines["Test"]
    assert "does not hold the weights of this config's model" in refusal(*again, "--model.width", 4)


def test_a_stopped_fit_says_so_and_resumes(fit, refusal):
    options = ["--config", fit.given, "--model.stages=2", "--trainer.logger=false"]
    stopped = karc("fit", *options, "--trainer.callbacks", f"{__name__}.StopEarly")
    assert "Test" not in stopped
    assert "did not finish" in refusal("test", *options, "--ckpt_path", stopped["Checkpoint"])
    with warnings.catch_warnings(action="ignore"):
        main(["fit", *map(str, options), "--ckpt_path", stopped["Checkpoint"], "--trainer.default_root_dir=resumed"])
    (resumed,) = Path("resumed").rglob("*.ckpt")
    assert load_model(resumed).is_fitted


@pytest.mark.parametrize("command", ["fit", "validate", "test", "predict"])
def test_a_checkpoint_is_never_unpickled(fit, refusal, command):
    torch.save({"state_dict": {}, "hyper_parameters": Trap()}, "trap.ckpt")
    assert "cannot be read as a checkpoint" in refusal(command, "--config", fit.given, "--ckpt_path", "trap.ckpt")
    assert not Path("sprung").exists()


def test_what_is_missing_is_named_with_the_fix(fit, refusal):
    assert f"Run `karc fit --config {fit.given}`" in refusal("test", "--config", fit.given)
    assert f"--config {fit.config}" in refusal("test", "--ckpt_path", fit.checkpoint)
    assert "no checkpoint at gone.ckpt" in refusal("test", "--config", fit.given, "--ckpt_path", "gone.ckpt")
    assert "Pass --config" in refusal("fit")
    assert ".npy file" in refusal("predict", "--config", fit.given, "--ckpt_path", fit.checkpoint, "--output", "a.csv")
    water = ["--model", "KARC", "--data", "ShallowWaterDataModule", "--data.num_points=4", "--data.n_train=50"]
    assert "no validation split. Try `karc test`" in refusal("validate", *water, "--ckpt_path", fit.checkpoint)


def test_a_saved_model_is_scored_but_not_resumed(fit, refusal):
    model = KARC(basis="chebyshev", n_basis=1, delays=2, order=2, ridge=1e-6)
    model.fit(Lorenz63DataModule(**DATA).splits.train).save("saved.ckpt")
    options = ["--config", fit.given, "--ckpt_path", "saved.ckpt", "--trainer.logger=false"]
    assert "valid prediction time" in karc("test", *options)["Test"]
    assert "no fit to resume" in refusal("fit", *options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--model.n_bases 3", "Unknown model option 'n_bases'. Did you mean 'n_basis'?"),
        ("--data.init_args.ntrain 3", "Unknown data option 'ntrain'. Did you mean 'n_train'?"),
        ("--trainer.max_epoch 3", "Did you mean 'max_epochs'?"),
        ("--delays 3", "Did you mean '--model.delays'?"),
        ("--model.n_basis many", "model.n_basis: Expected a value of type int. Got value: many"),
        ("--model.basis chebychev", "error: Unknown basis 'chebychev'. Did you mean 'chebyshev'?"),
        ("--model.delays", "--model.delays needs a value"),
        ("--model ESM", "Did you mean 'ESN'?"),
        ("--trainer.logger WanbLogger", "Did you mean 'WandbLogger'?"),
    ],
)
def test_a_misspelt_option_gets_one_line(fit, refusal, options, message):
    assert message in refusal("fit", "--config", fit.given, *options.split())


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("delays", "delay", "Did you mean 'delays'?"),
        (".KARC", ".KARK", "Did you mean 'KARC'?"),
        ("data:", "dta:", "Unknown config section 'dta'. Did you mean 'data'?"),
        ("data:", "data: [", "bad.yaml is not valid YAML"),
    ],
)
def test_a_misspelt_config_gets_one_line(refusal, right, wrong, message):
    Path("bad.yaml").write_text(CONFIG.replace(right, wrong))
    assert message in refusal("fit", "--config", "bad.yaml")


def test_a_missing_extra_names_its_install_command(fit, refusal, monkeypatch):
    monkeypatch.setitem(sys.modules, "wandb", None)
    assert "[wandb]" in refusal("fit", "--config", fit.given, "--trainer.logger", "WandbLogger")


@pytest.mark.parametrize("layout", ["configs", "karc_lightning/configs"], ids=["checkout", "wheel"])
def test_configs_are_found_by_bare_name_and_a_file_wins(tmp_path, monkeypatch, layout):
    monkeypatch.setattr(configs, "_PACKAGE", tmp_path / "site" / "karc_lightning")
    shipped = tmp_path / "site" / layout
    for name in ("lorenz63", "baselines/esn", "sweeps/lorenz63"):
        (shipped / name).parent.mkdir(parents=True, exist_ok=True)
        (shipped / f"{name}.yaml").touch()
    assert config_names() == ["baselines/esn", "lorenz63"]
    assert find_config("lorenz63") == find_config("lorenz63.yaml") == shipped / "lorenz63.yaml"
    with pytest.raises(FileNotFoundError, match="Did you mean 'lorenz63'"):
        find_config("lorentz63")
    Path("lorenz63.yaml").touch()
    assert find_config("lorenz63.yaml") == Path("lorenz63.yaml")


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "karc_lightning.cli.main", "fit", "--help"]
    finished = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--ckpt_path" in finished.stdout and "argparse" in finished.stderr and "torch" not in finished.stderr
