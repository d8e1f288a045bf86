import subprocess
import sys

import numpy as np
import pytest
import torch
from matplotlib.image import imread

from karc_lightning.reporting import (
    plot_error_curves,
    plot_forecast,
    plot_ridge_search,
    plot_snapshots,
    plot_space_time,
    plot_trajectories,
    save_figure,
)

pytestmark = pytest.mark.filterwarnings("error")


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def images(figure):
    return [image.get_array() for axes in figure.axes for image in axes.images]


def test_trajectories_are_drawn_against_lyapunov_time_with_the_valid_time_marked():
    truth = noise(40, 3)
    figure = plot_trajectories(
        torch.tensor(truth), {"a": truth + 1}, steps_per_lyapunov_time=10, names="xyz", valid_steps={"a": 25}
    )
    assert [axes.get_ylabel() for axes in figure.axes] == ["x", "y", "z"]
    drawn_truth, forecast, mark = figure.axes[2].lines
    assert np.allclose(drawn_truth.get_xydata(), np.c_[np.linspace(0.1, 4, 40), truth[:, 2]])
    assert np.allclose(forecast.get_ydata(), truth[:, 2] + 1)
    assert mark.get_xdata()[0] == pytest.approx(2.5)


def test_several_models_get_a_row_each():
    truth = noise(10, 2)
    figure = plot_trajectories(truth, {"a": truth + 1, "b": truth + 2})
    assert [axes.get_ylabel() for axes in figure.axes] == ["a", "", "b", ""]
    assert np.allclose(figure.axes[3].lines[1].get_ydata(), truth[:, 1] + 2)


def test_a_space_time_map_shows_truth_forecast_and_their_difference():
    truth = noise(30, 12)
    shown = images(plot_space_time(truth, {"a": 1.5 * truth}))
    assert np.allclose(shown, [truth.T, 1.5 * truth.T, 0.5 * truth.T])


def test_snapshots_count_steps_from_one():
    truth = noise(9, 10, 12)
    shown = images(plot_snapshots(truth, {"a": -truth}, steps=[1, 9]))
    assert np.allclose(shown, [factor * truth[frame].T for factor in (1, -1, -2) for frame in (0, 8)])


@pytest.mark.parametrize(
    ("state", "image_shape"),
    [
        ((), None),
        ((2, 3), None),
        ((16,), (16, 6)),
        ((2, 16), (16, 6)),
        ((16, 1), (16, 6)),
        ((3, 10, 12), (12, 10)),
        ((10, 12, 3), (12, 10)),
        ((4, 5), (5, 4)),
    ],
)
def test_the_kind_of_picture_follows_the_state(state, image_shape):
    truth = noise(6, *state)
    assert {image.shape for image in images(plot_forecast(truth, {"a": truth}))} == ({image_shape} - {None})


@pytest.mark.parametrize("state", [(), (12,), (9, 9)])
def test_a_diverged_forecast_of_a_constant_with_an_awkward_name_is_drawn(state, tmp_path):
    truth = np.full((4, *state), 3.0)
    forecast = truth.copy()
    forecast[1], forecast[2], forecast[3] = 1e308, -np.inf, np.nan
    save_figure(plot_forecast(truth, {r"$\oops{$": forecast}, title="$1 or $_"), tmp_path / "picture.png")
    assert imread(tmp_path / "picture.png").std() > 0.05


def test_the_error_curve_is_the_median_and_counts_nan_as_failure():
    errors = np.array([[1e-3, 1e-2], [2e-3, np.nan], [9e-3, 0.5]])
    (axes,) = plot_error_curves({"a": errors}).axes
    assert np.allclose(axes.lines[0].get_xydata(), [[1, 2e-3], [2, 0.5]])
    assert list(axes.get_xticks()) == [0, 1, 2]
    assert axes.get_yscale() == "log"


@pytest.mark.parametrize("error", [0.0, np.inf])
def test_an_error_curve_with_nothing_to_scale_by_still_has_a_scale(error):
    low, high = plot_error_curves({"a": np.full(5, error)}, threshold=None).axes[0].get_ylim()
    assert 0 < low < high < np.inf


def test_the_ridge_search_marks_the_choice_and_the_failures():
    (axes,) = plot_ridge_search({1e-2: -1.0, 1e-6: -5.0, 1e-9: np.inf}, chosen=1e-6).axes
    tried, failed, chosen = axes.lines
    assert np.array_equal(tried.get_xydata()[1:], [[1e-6, -5.0], [1e-2, -1.0]])
    assert list(failed.get_xdata()) == [1e-9] and chosen.get_xdata()[0] == 1e-6


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot_forecast(noise(5, 3), {"a": noise(4, 3)}), r"a is \(4, 3\), but the truth is \(5, 3\)"),
        (lambda: plot_forecast(noise(5, 3), noise(5, 3)), "must map each model's name"),
        (lambda: plot_space_time(noise(5), {"a": noise(5)}), r"\(steps, points\)"),
        (lambda: plot_snapshots(noise(5, 3, 3), {"a": noise(5, 3, 3)}, steps=[0]), "between 1 and 5"),
        (lambda: plot_ridge_search({}), "ridge='auto'"),
    ],
)
def test_bad_arguments_are_named(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()


def test_plotting_imports_neither_pyplot_nor_lightning():
    code = """
import sys
from karc_lightning.reporting import plot_forecast, save_figure
save_figure(plot_forecast([1, 2], {"a": [1, 3]}), "a.png")
print([name for name in ("matplotlib.pyplot", "lightning") if name in sys.modules])
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"
