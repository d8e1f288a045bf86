"""The bounded stretch of the data that a search fits on, and the rollouts that it is scored on."""

import math
from dataclasses import replace

import torch

from karc_lightning._trajectories import Trajectories, stack_alike
from karc_lightning.evaluation.holdout import hold_out, n_frames, newest, share_for
from karc_lightning.evaluation.rollouts import ENOUGH_STARTS, Rollouts, open_horizon, place_starts, usable_horizon
from karc_lightning.evaluation.score import Judge, Score
from karc_lightning.evaluation.yardstick import Yardstick

_LONGEST_HISTORY, _FIELD_HISTORY = 400, 40
_FEWEST_FRAMES = 8
_SHORT_RECORD = 3000
_SATURATED_SHARE = 0.03
_LONGEST_OPEN_HORIZON = 2000
_MOST_STARTS = 48
_FEWEST_STARTS = 4
_ROLLOUT_VALUES = 2**21
_FREE_RUN_VALUES = 2**24
_JOLT_FRAMES, _SMOOTH_INPUTS = 25, 0.2
_LAGS, _WEAKEST_RETURN, _WEAKEST_ESCAPE = 3, 3.0, 30.0
MOST_CHANNELS = 16
"""The widest state that the search treats as measured data."""


def _integrates(states: torch.Tensor, inputs: torch.Tensor) -> bool:
    """Whether no column of a driven record is drawn back towards a level, as a free position is not.

    This is Dickey and Fuller's normalised bias, with the inputs as covariates: the number of time constants that
    the slowest return fits into the record. Feedback makes a free state seem to be pushed away, but only slowly.
    """
    states, n = states.reshape(len(states), -1), len(states) - _LAGS - 1
    if not inputs.shape[1] or states.shape[1] > MOST_CHANNELS or n < 10 * _LAGS * (inputs.shape[1] + 1):
        return False
    for column in states.T:
        changes = column.diff()
        past = [series[_LAGS - lag :][:n] for series in (changes[:, None], inputs[1:]) for lag in range(1, _LAGS + 1)]
        design = torch.cat([column[_LAGS:-1, None], *past], 1).double().cpu()
        centred, target = design - design.mean(0), changes[_LAGS:, None].double().cpu()
        scales = centred.norm(dim=0).clamp_min(1e-300)
        weights = torch.linalg.lstsq(centred / scales, target, driver="gelsd").solution[:, 0] / scales
        if not -_WEAKEST_RETURN < n * weights[0] / (1 - weights[1 : _LAGS + 1].sum()).abs() < _WEAKEST_ESCAPE:
            return False
    return True


def _jolted(run: Rollouts, size: torch.Tensor) -> Rollouts:
    """`run` with pulses added to its inputs: up, off, down, off."""
    quarters = torch.arange(run.inputs.shape[1], device=size.device) // _JOLT_FRAMES
    return replace(run, inputs=run.inputs + size * size.new_tensor([0, 1, 0, -1])[quarters % 4, None])


class Split:
    """Reads the newest `most_frames` frames of `train` into memory. Without `val`, the end of those is held out.

    With a `fold` of 0 or 1, their first or second third is held out instead. `in_time` is that of `hold_out`.
    """

    def __init__(
        self,
        train: Trajectories,
        val: Trajectories | None,
        *,
        horizon: int | None,
        most_frames: int,
        max_history: int | None,
        fold: int | None = None,
        in_time: bool = False,
        device: torch.device | str = "cpu",
    ) -> None:
        if val is not None and val.state_shape != train.state_shape:
            raise ValueError(
                f"val has frames of shape {val.state_shape}, but train has {train.state_shape}. "
                "Give both in the same layout, time first."
            )
        usable = [span for span in train.spans if span.length > 1]
        if n_frames(usable) < _FEWEST_FRAMES or max(train.lengths) < 3:
            raise ValueError(
                f"train is too short to tune on: it needs at least {_FEWEST_FRAMES} frames, and its longest trajectory "
                f"has {max(train.lengths)} of shape {train.state_shape}. Give more frames, time first."
            )
        fit, source = newest(usable, most_frames), val or train
        self.can_rotate = val is None and n_frames(fit) < _SHORT_RECORD
        if fold is not None:
            thirds = hold_out(fit, [1 / 3, 1 / 3])
            held, fit = thirds.pop(fold), [span for third in thirds for span in third]
        else:
            share = share_for(horizon, n_frames(fit) / len(fit))
            fit, held = (fit, val.spans) if val else hold_out(fit, [share], in_time=in_time)
        if max(span.stop for span in held) < 2:
            raise ValueError(f"{source.name} is too short to validate on. Give it longer trajectories, time first.")
        before_held = max(max(span.start, span.stop // 3) for span in held)
        lead_in = max(
            1,
            min(max_history or _LONGEST_HISTORY, _LONGEST_HISTORY, max(span.length for span in fit) // 3, before_held),
        )
        size = math.prod(train.state_shape)
        # Large frames leave room for a long history or for enough starts, and the starts matter more.
        lead_in = min(lead_in, max(_FIELD_HISTORY, _ROLLOUT_VALUES // (2 * ENOUGH_STARTS * size)))
        affordable = max(4, most_frames // 2, _ROLLOUT_VALUES // (_FEWEST_STARTS * size))
        if horizon is None:
            steps = open_horizon(source, lead_in, held, longest=min(_LONGEST_OPEN_HORIZON, affordable))
        else:
            steps = usable_horizon(source, lead_in, held, min(horizon, affordable))
        count = min(_MOST_STARTS, max(_FEWEST_STARTS, _ROLLOUT_VALUES // (size * (steps + lead_in))))
        self.rollouts = Rollouts.read(source, place_starts(source, lead_in, steps, held, count=count), lead_in).to(
            device
        )
        self.segments = [train.read(*span).to(device) for span in fit]
        self.train = Trajectories.of(self.segments, "train", train.names)
        self.n_frames, self.n_inputs = n_frames(fit), self.segments[0].inputs.shape[1]
        self.horizon, self._held_frames = steps, n_frames(held)
        yardstick = Yardstick.of([segment.states for segment in self.segments])
        changes = [
            yardstick.squared_errors(one.states[None, 1:], one.states[None, :-1])
            for one in self.segments
            if len(one) > 1
        ]
        self.change = float(torch.cat(changes, 1).mean())
        """The NMSE of taking each frame for the next."""
        frames = torch.cat([segment.states for segment in self.segments])
        at_ends = [
            ((frames - end).abs() < 1e-3 * yardstick.width).double().mean(0).max() for end in frames.aminmax(dim=0)
        ]
        self.saturates = bool(max(at_ends) > max(_SATURATED_SHARE, 5 / len(frames)))
        """Whether a column dwells at an end of its range."""
        longest = max(self.segments, key=len)
        self.integrates = _integrates(longest.states, longest.inputs)
        runs, values = [], _FREE_RUN_VALUES
        for index, start, stop in reversed(held):
            first = max(0, start - lead_in)
            if stop - first > lead_in and values > size * lead_in + size:
                runs.append(source.read(index, first, min(stop, first + values // size)))
                values -= runs[-1].states.numel()
        free_runs = [Rollouts(states, inputs, lead_in).to(device) for states, inputs in stack_alike(runs)]
        # A driven forecast does not fail in time, so its error counts, whether or not a horizon was named.
        fixed = horizon is not None or self.n_inputs > 0
        self.judge = Judge(self.rollouts, yardstick, fixed_horizon=fixed, stops_early=True, free_runs=free_runs)
        # Such a state is often recorded under feedback, whose smooth inputs hide an unstable model.
        if self.integrates and (longest.inputs.diff(dim=0).std(0) <= _SMOOTH_INPUTS * longest.inputs.std(0)).all():
            size_of_jolts = (longest.inputs.amax(0) - longest.inputs.amin(0)) / 2
            self.judge.jolted_runs = [_jolted(run, size_of_jolts) for run in free_runs]

    def independent_starts(self, score: Score) -> float:
        """How many independent observations the starts amount to, for a model that scores `score`."""
        span = self.horizon if self.judge.fixed_horizon else min(self.horizon, 2 * math.exp(-score.value))
        return min(len(self.rollouts), self._held_frames / max(span, 1))
