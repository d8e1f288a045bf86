import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from karc_lightning._trajectories import Span, Trajectories
from karc_lightning.evaluation.holdout import hold_out
from karc_lightning.evaluation.rollouts import place_starts, usable_horizon, valid_times
from karc_lightning.evaluation.score import Score
from karc_lightning.evaluation.yardstick import Yardstick
from karc_lightning.metrics import valid_prediction_time

LENGTHS = st.lists(st.integers(8, 90), min_size=1, max_size=14)


def frames(spans):
    return [(index, frame) for index, start, stop in spans for frame in range(start, stop)]


@given(LENGTHS, st.floats(0.05, 0.4), st.floats(0, 0.4), st.booleans())
def test_every_frame_is_in_one_part_and_later_parts_come_later(lengths, first, second, are_pieces):
    spans = [Span(index, 3, 3 + length) for index, length in enumerate(lengths)]
    parts = [frames(part) for part in hold_out(spans, [first, second], [0] * len(spans) if are_pieces else None)]
    together = [frame for part in parts for frame in part]
    assert sorted(together) == frames(spans) and parts[1]
    for index in range(len(spans)):
        own = [frame for frame in together if are_pieces or frame[0] == index]
        assert own == sorted(own)


@given(LENGTHS, st.integers(1, 5), st.integers(1, 60))
def test_starts_are_distinct_and_forecast_only_held_out_frames(lengths, history, wanted):
    data = Trajectories([np.zeros(length) for length in lengths], name="data")
    held = hold_out(data.spans, [0.3])[1]
    horizon = usable_horizon(data, history, held, wanted)
    starts = place_starts(data, history, horizon, held)
    assert horizon <= wanted and len(set(starts)) == len(starts) > 0
    assert all(span.length == history + horizon and span.start >= 0 for span in starts)
    assert set(frames([span._replace(start=span.start + history) for span in starts])) <= set(frames(held))


def test_the_error_is_the_mean_over_the_varying_columns_of_each_ones_nmse():
    truth, miss = np.random.default_rng(0).normal(size=(2, 50, 3)) * [1e-4, 1e5, 0]
    errors = Yardstick.of([torch.tensor(truth)]).squared_errors(*(torch.tensor(x[None]) for x in (truth + miss, truth)))
    np.testing.assert_allclose(errors[0], (miss[:, :2] ** 2 / truth[:, :2].var(0)).mean(1))


def test_each_channel_of_a_field_is_one_column():
    truth = np.sin(np.arange(60)[:, None, None] + np.arange(32)) * np.linspace(1, 3, 32) * [[1], [1e4]]
    miss = np.zeros_like(truth)
    miss[:, 0, 0] = 1
    errors = Yardstick.of([torch.tensor(truth)]).squared_errors(*(torch.tensor(x[None]) for x in (truth + miss, truth)))
    np.testing.assert_allclose(errors, 1 / 64 / truth[:, 0].var(0).mean())


def chaotic(first_error, ceiling=2.0):
    return (first_error**2 * torch.exp(0.04 * torch.arange(3000.0, dtype=torch.float64))).clamp(max=ceiling)[None]


def test_twice_the_horizon_gains_log_two_and_a_blow_up_costs_a_little():
    assert Score.of(chaotic(1e-6)).value - Score.of(chaotic(1e-12)).value == pytest.approx(math.log(2), abs=0.15)
    assert 0.02 < Score.of(chaotic(1e-6, math.inf)).value - Score.of(chaotic(1e-6)).value < 0.15


def test_going_on_with_the_valid_starts_alone_gives_the_times_of_full_rollouts():
    series = torch.sin(0.01 * torch.arange(900.0, dtype=torch.float64))
    data = Trajectories(series, name="data")
    starts = place_starts(data, 1, 300)
    truth = torch.stack([series[start + 1 : stop] for _, start, stop in starts])

    def drifting(history, steps, inputs):
        rows = [[span.start for span in starts].index(int((series == value).nonzero()[0])) for value in history[:, 0]]
        return truth[rows, :steps] + 1e-9 * (1.01 + history.abs() / 9) ** (2 * torch.arange(steps))

    expected = valid_prediction_time(drifting(series[[[span.start] for span in starts],], 300, None), truth)
    assert expected[1].any() and not expected[1].all()
    assert all(map(torch.equal, valid_times(drifting, data, starts, 1, first_steps=40), expected))
