"""A model that forecasts the median of several fits, and falls back on others where its own run blows up."""

import copy
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from karc_lightning._columns import Names
from karc_lightning._trajectories import Segment
from karc_lightning.evaluation.rollouts import lead_in_within
from karc_lightning.evaluation.yardstick import DIVERGED, DivergenceWarning
from karc_lightning.fitting.filter import filled
from karc_lightning.fitting.method import Passes
from karc_lightning.fitting.ranks import Ranks
from karc_lightning.fitting.run import FitRun
from karc_lightning.models.base import ClosedFormForecaster

_HELD_SHARE = 0.25
Model = TypeVar("Model", bound="Committee")


def median(runs: list[Tensor]) -> Tensor:
    """Value by value, of those that are finite; NaN where none is. Of an even number, the mean of the middle two."""
    stacked = torch.stack(runs)
    counts = stacked.isfinite().sum(0, keepdim=True)
    ordered = stacked.nan_to_num(nan=torch.inf, posinf=torch.inf, neginf=torch.inf).sort(0).values
    middle = (ordered.gather(0, (counts - 1).clamp(min=0) // 2) + ordered.gather(0, counts // 2 % len(runs))) / 2
    return torch.where(counts > 0, middle, torch.nan)[0]


def joined(members: list[Model], fallbacks: list[Model]) -> Model:
    """The first of the fitted `members`, now with the others as its committee. The given models stay as they are."""
    model = copy.copy(members[0])
    model._peers, model._fallbacks, model.attachments = list(members[1:]), list(fallbacks), dict(model.attachments)
    return model


def _fold(batches: Passes, place: float, history: int, lead_in: int, *, held: bool) -> Iterator[list[Segment]]:
    """The quarter of each segment that begins at the share `place` of it, or the rest. Short ones are not cut."""
    for segments in batches():
        parts = []
        for segment in segments:
            targets = len(segment) - history
            start, stop = (history + round(share * targets) for share in (place, place + _HELD_SHARE))
            if stop - start <= history:
                parts += [segment] * (not held)
            elif held:
                lead = min(start, lead_in_within(stop - start, history, lead_in))
                parts.append(Segment(segment.states[start - lead : stop], segment.inputs[start - lead : stop], lead))
            else:
                parts += [part for part in (segment[:start], segment[stop - history :]) if len(part) > history]
        yield parts


class Committee(ClosedFormForecaster):
    """The model's own fit is its first member, and the only one that anything but `forecast` describes."""

    _peers: list[Any]
    _fallbacks: list[Any]

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__(settings)
        self._peers, self._fallbacks = [], []

    @property
    def fitted_members(self) -> list[Self]:
        """The fits whose median is the forecast, each as a model of its own. The first is the one that leads."""
        return [joined([self], []), *self._peers] if self._peers or self._fallbacks else [self]

    @property
    def history_length(self) -> int:
        """How many frames `forecast` needs."""
        return max(one._method.history_length for one in (self, *self._peers))

    @property
    def _committee_lead_in(self) -> int:
        return max(one._method.lead_in for one in (self, *self._peers))

    @property
    def lead_in(self) -> int:
        return self._committee_lead_in

    def _start_run(self, batches: Passes, validation: Any, ranks: Ranks, names: Names, seed: int = 0) -> FitRun:
        count, peers = self.hparams.get("members", 1), []
        for number in range(1, count):
            peer = self._single(dict(self.hparams) | {"members": 1})
            place = (1 - _HELD_SHARE) * (number - 1) / (count - 1)
            part = partial(_fold, batches, place, peer.history_length, peer.lead_in)
            peer._start_run(partial(part, held=False), part(held=True), ranks, names, seed + number).complete()
            peers.append(peer)
        run = super()._start_run(batches, validation, ranks, names, seed)
        self._peers, self._fallbacks = peers, []
        return run

    def _single(self, settings: dict[str, Any]) -> "Committee":
        from karc_lightning.models.karc.module import KARC

        return KARC(**settings).to(self.device)

    def get_extra_state(self) -> dict[str, Any]:
        others = {"peers": self._peers, "fallbacks": self._fallbacks}
        return super().get_extra_state() | {
            name: [one.get_extra_state() for one in models] for name, models in others.items() if models
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self._peers, self._fallbacks = [], []
        for models, name in ((self._peers, "peers"), (self._fallbacks, "fallbacks")):
            for stored in state.get(name, []):
                models.append(self._single(stored["settings"]))
                models[-1].set_extra_state(stored)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for other in (*self._peers, *self._fallbacks):
            other._apply(fn, recurse)
        return super()._apply(fn, recurse)

    def _keep_like_peers(self, change: Callable[[Any], Any]) -> Self:
        """After a change of this fit. Members of other kinds, as `tune` chooses them, no longer belong to it."""
        self._peers, self._fallbacks = list(map(change, self._peers)) if self.hparams.get("members", 1) > 1 else [], []
        return self

    def solve(self, ridge: float) -> Self:
        """Solve the last stage again with another λ, without a pass over the data."""
        return super().solve(ridge)._keep_like_peers(lambda peer: peer.solve(ridge))

    def update(self, data: Any, *, inputs: Any = None) -> Self:
        """Add trajectories to the fit. The result is that of fitting on all the data with the same scaling and λ.

        To continue a trajectory without losing a sample, begin `data` with its last `history_length` frames.
        """
        return super().update(data, inputs=inputs)._keep_like_peers(lambda peer: peer.update(data, inputs=inputs))

    def _future(self, recent: Tensor, steps: int, known: Tensor) -> Tensor:
        has_holes, each_value = bool(recent.isnan().any()), (..., *[None] * (recent.ndim - 2))

        def runs(models: list[Any]) -> Iterator[Tensor]:
            for method in (one._method for one in models):
                takes_it = not has_holes or method.lead_in > method.history_length  # Only a filter takes NaN.
                if takes_it and recent.shape[1] >= method.history_length:
                    yield method.forecast(recent, steps, known)

        if not (steps and (self._peers or self._fallbacks)):
            return super()._future(recent, steps, known)
        members = list(runs([self, *self._peers]))
        spares, past = runs(self._fallbacks), filled(recent.reshape(*recent.shape[:2], -1)).reshape(recent.shape)
        future = median(members) if len(members) > 1 else members[0]
        if len(members) > 1 and self._method.yardstick.diverged(past, future).any():
            # Half of the members can take the median with them, so those that blow up are left out.
            sound = median([run.masked_fill(self._lost(past, run)[each_value], torch.nan) for run in members])
            future = sound.where(sound.isfinite(), future)
        while (lost := self._lost(past, future)).any() and (spare := next(spares, None)) is not None:
            lost &= ~self._lost(past, spare).any(1, keepdim=True)
            if lost.any():
                future = torch.where(lost[each_value], spare, future)
                warnings.warn(
                    f"The chosen model's forecast diverges at step {int(lost.any(0).nonzero()[0]) + 1}, so from there "
                    "it is that of the next best candidate, which is less accurate.",
                    DivergenceWarning,
                    stacklevel=3,
                )
        return future

    def _lost(self, history: Tensor, future: Tensor) -> Tensor:
        """`(B, steps)`: for each run that diverges, the steps from the one at which it leaves the training range."""
        distances = self._method.yardstick.distances(history, future)
        # Growth far beyond that range may be the data's own, if the model's features still hold there.
        diverges = (distances.isinf() if self._method.extrapolates else distances > DIVERGED).any(1, keepdim=True)
        return diverges & ((distances > 1).cumsum(1) > 0)
