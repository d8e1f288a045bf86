import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import yaml
from hatchling.builders.wheel import WheelBuilder

from karc_lightning import KARC
from karc_lightning.cli.main import main

ROOT = Path(__file__).parents[2]
# torchmetrics imports torchvision and transformers whenever they are installed, so those two cannot be hidden.
EXTRAS = ["diffusers", "neuralop", "wandb", "h5py", "xarray", "zarr", "reservoirpy"]


def python(script, **environment):
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, env=os.environ | environment
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_the_wheel_fits_a_shipped_config_without_the_checkout_or_any_extra(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    zipfile.ZipFile(wheel).extractall("site")
    installed = {path.name for path in Path("site").iterdir() if path.suffix != ".dist-info"}
    assert installed == {"karc_lightning", "karc_datamodules", "karc_diffusers", "karc_sktime", "karc_bench"}
    output = python(
        f"import sys; sys.modules.update(dict.fromkeys({EXTRAS}))\n"
        "import karc_lightning.cli.main as cli, karc_lightning._configs as configs\n"
        "print(configs.find_config('lorenz63')); cli.main(['fit', '--config', 'lorenz63'])",
        PYTHONPATH=str(tmp_path / "site"),
    )
    assert output.startswith(str(tmp_path / "site"))
    times = re.findall(r"valid prediction time ([\d.]+) Lyapunov times", output)
    assert len(times) == 2 and min(map(float, times)) > 27


def test_help_imports_nothing_heavy():
    script = """
import contextlib, sys
from karc_lightning.cli.main import main
main(['--help'])
for command in ('forecast', 'tune', 'bench', 'generate', 'calibrate', 'dashboard'):
    with contextlib.suppress(SystemExit):
        main([command, '--help'])
    assert not {'torch', 'pandas'} & set(sys.modules), command
"""
    assert "usage: karc COMMAND" in python(script)


def test_a_misspelt_command_gets_one_line(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["forcast"])
    assert re.fullmatch(r"karc: error: .*Did you mean 'forecast'\?.*\n", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("name", "shape", "features"),
    [
        ("lorenz63", (3,), 496),
        ("double_scroll", (3,), 1891),
        ("ks22", (64,), 12_801),
        ("shallow_water", (64, 64), 98_305),
    ],
)
def test_configs_have_the_papers_dimensions(name, shape, features):
    settings = yaml.safe_load((ROOT / "configs" / f"{name}.yaml").read_text("utf-8"))["model"]["init_args"]
    frames = np.random.default_rng(0).normal(size=(30, *shape))
    assert KARC(**settings | {"ridge": 1.0}).fit(frames).n_features == features
