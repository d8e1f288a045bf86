import json

import numpy as np
import pytest
import torch
import yaml

from karc_bench.navier_stokes import ROWS, enstrophy_spectrum
from karc_datamodules import NavierStokesDataModule
from karc_lightning import KARCFNO
from karc_lightning._configs import find_config
from karc_lightning.cli.main import main


def build(name):
    config = yaml.safe_load(find_config(name).read_text())
    return KARCFNO(**config["model"]["init_args"]), NavierStokesDataModule(**config["data"]["init_args"])


def test_enstrophy_spectrum_of_a_wave():
    x = torch.arange(16.0) / 16
    expected = torch.zeros(9)
    expected[5] = 1.0
    torch.testing.assert_close(enstrophy_spectrum(2 * torch.cos(2 * torch.pi * (3 * x[:, None] - 4 * x))), expected)


@pytest.mark.parametrize("name", ["navier_stokes", "navier_stokes_cpu"])
def test_the_full_configs_pose_the_papers_task(name):
    model, data = build(name)
    assert (data.lead_in, data.horizon, data.resolution, data.viscosity) == (10, 20, 64, 1e-4)
    assert data.n_test >= 20
    assert model.hparams["coarse_size"] == 32


def test_the_bench_measures_reports_and_resumes(tmp_path, capsys):
    command = ["bench", "navier_stokes", "--size", "smoke", "--minutes", "0.001", "--output", str(tmp_path)]
    main(command)
    rows = json.loads((tmp_path / "results.json").read_text())["rows"]
    assert list(rows) == list(ROWS)
    assert len(list(tmp_path.glob("*.png"))) == 3
    assert all(name in (tmp_path / "results.md").read_text() for name in ROWS.values())

    history, truth = np.split(np.stack(build("navier_stokes_smoke")[1].splits.test), [6], axis=1)
    hybrid = KARCFNO.load_from_checkpoint(next(tmp_path.glob("rows/hybrid-*.ckpt")))
    for row, forecast in {
        "persistence": history[:, -1:],
        "karc": hybrid.coarse_forecast(history, 6).numpy(),
        "hybrid": hybrid.forecast(history, 6).numpy(),
    }.items():
        expected = [
            np.linalg.norm(one - true) / np.linalg.norm(true) for one, true in zip(forecast, truth, strict=True)
        ]
        np.testing.assert_allclose(rows[row]["relative_l2"], expected, rtol=1e-3)

    capsys.readouterr()
    next(tmp_path.glob("rows/persistence-*.json")).write_text('{"format_ver')
    main(command)
    assert [line for line in capsys.readouterr().out.splitlines() if "Measuring" in line] == ["Measuring: Persistence"]


def test_karc_fit_and_test_take_the_smoke_config(tmp_path, capsys):
    options = ["--config", "navier_stokes_smoke", "--trainer.enable_progress_bar", "false"]
    main(["fit", *options, "--trainer.max_steps", "10"])
    after_fit = [line for line in capsys.readouterr().out.splitlines() if "relative_l2" in line][-1]
    main(["test", *options, "--ckpt_path", str(next(tmp_path.rglob("*.ckpt")))])
    assert after_fit in capsys.readouterr().out


def test_a_budget_must_be_positive(capsys):
    with pytest.raises(SystemExit):
        main(["bench", "navier_stokes", "--minutes", "0"])
    assert "--minutes" in capsys.readouterr().err
