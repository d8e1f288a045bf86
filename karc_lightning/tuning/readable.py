"""`tune(readable=True)`: sparse polynomial rates and maps compete, from the lowest degree up."""

import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from karc_lightning._trajectories import Trajectories
from karc_lightning.evaluation.holdout import USUAL_SHARE, hold_out, newest
from karc_lightning.evaluation.rollouts import Rollouts, lead_in_within, place_starts, quietly
from karc_lightning.fitting.terms import Law
from karc_lightning.models.karc import KARC
from karc_lightning.models.karc.sparse import fit_sparse

_HIGHEST_DEGREE, _MOST_CANDIDATES, _MOST_COLUMNS, _NEAR_TIE = 5, 700, 16, 10
_LONG_PIECE, _FRAMES_PER_SECOND, _MOST_VALUES, _VALUES_PER_TERM = 4000, 400, 2**22, 25
_MOST_TERMS, _MOST_MISFIT, _MOST_ERROR, _COARSE_STEP = 8, 0.005, 0.5, 0.3
_POLYNOMIAL = {"basis": "monomial", "n_basis": 1, "ridge": 1e-6, "delays": 1}
_TABLE = _POLYNOMIAL | {"filtered": True, "refine_steps": 200, "scaling": "coordinate", "max_solves": 0}
_FIELD = _POLYNOMIAL | {"readout": "periodic", "substeps": 8, "derivatives": 4, "max_solves": 20}
_MAP = _TABLE | {"target": "state"}


class _Entry(NamedTuple):
    settings: dict[str, Any]
    model: KARC
    law: Law
    cost: float
    degree: int
    terms: list[int]

    @property
    def fits(self) -> bool:
        """A law that takes the highest degree on offer is likely to be the series of some other function."""
        return max(self.terms) <= _MOST_TERMS and self.degree < _HIGHEST_DEGREE and self.law.misfit < _MOST_MISFIT


def _fit(data: Trajectories, settings: dict[str, Any], start: Law | None, has_time: Any, device: Any) -> _Entry:
    model = KARC(**settings).to(device)
    return _Entry(settings, model, *fit_sparse(model, data, start, has_time))


def _race(data: Trajectories, kinds: list[dict[str, Any]], has_time: Any, device: Any) -> list[_Entry]:
    """Each kind grows a degree at a time. Once the leader fits, it alone tries two more, which should add nothing."""
    entries, latest = list[_Entry](), dict[int, Law]()
    for degree, (place, kind) in itertools.product(range(1, _HIGHEST_DEGREE + 1), enumerate(kinds)):
        axes, settings = kind.get("grid_dims", 0), kind | {"order": degree}
        channels = math.prod(data.state_shape[: -axes or None])
        monomials = math.comb(kind["delays"] * (channels + data.read(0, 0, 1).inputs.shape[1]) + degree, degree)
        if entries and (channels * math.comb(4 + axes, axes) * monomials > _MOST_CANDIDATES or not has_time()):
            continue
        has_fit = entries and (leader := _leader(entries)).fits and degree > leader.degree
        if has_fit and (leader.settings | {"order": degree} != settings or degree > leader.degree + 2):
            continue
        entries.append(_fit(data, settings, latest.get(place), has_time, device))
        latest[place] = entries[-1].law
    return entries


def _leader(entries: list[_Entry]) -> _Entry:
    """The first with as few terms as the cheapest, and nearly as cheap. So a tie goes to a rate, and a low degree."""
    lowest = min(entries, key=lambda one: one.cost)
    alike = (one for one in entries if sum(one.terms) <= sum(lowest.terms) and one.fits >= lowest.fits)
    return next((one for one in alike if one.cost < lowest.cost + _NEAR_TIE), lowest)


def _error(model: KARC, held: Trajectories, variance: torch.Tensor) -> float:
    """Of forecasts of one step in `held`, over the standard deviation."""
    lead_in = lead_in_within(max(held.lengths), model.history_length, model.lead_in)
    steps = Rollouts.read(held, place_starts(held, lead_in, 1, count=100), lead_in)
    squares = (steps.forecast(quietly(model)) - steps.truth).square().mean((0, 1)).to(variance)
    return float((squares / variance).where(variance > 0, 0).mean().sqrt())


def readable_model(
    train: Trajectories, val: Trajectories | None, *, seconds: float, clock: Callable[[], float], seed: int, device: Any
) -> KARC:
    """The fitted law that costs the least, with the verdict on it in `attachments["readable"]`. Nothing is random."""
    began, size = clock(), math.prod(train.state_shape)
    frames = int(min(max(_LONG_PIECE, _FRAMES_PER_SECOND * seconds), _MOST_VALUES / size))
    whole = train.select(newest(train.spans, frames), longer_than=2)
    data, held = (whole, val) if val else (whole.select(x, longer_than=2) for x in hold_out(whole.spans, [USUAL_SHARE]))

    def has_time() -> bool:
        return clock() - began < 0.8 * seconds

    states = torch.cat([whole.read(*span).states for span in whole.spans])
    is_coarse = (states.diff(dim=0).square().mean(0) > _COARSE_STEP**2 * (variance := states.var(0))).any()
    field = _FIELD | {"grid_dims": max(1, sum(length > _MOST_COLUMNS // 2 for length in train.state_shape))}
    kinds = [_TABLE | {"substeps": 16 if is_coarse else 4}, _MAP, *[_MAP | {"delays": 2}] * (size == 1)]
    best = _leader(entries := _race(data, [field] if size > _MOST_COLUMNS else kinds, has_time, device))
    error = _error(best.model, held, variance.mean() if size > _MOST_COLUMNS else variance)
    # Longer pieces of the record fix the coefficients better, unless the filter loses its way in them.
    finals = [best.settings | {"refine_steps": _LONG_PIECE}] * (best.fits and size <= _MOST_COLUMNS)
    best = _leader([_fit(whole, one, best.law, has_time, device) for one in (*finals, best.settings)])
    is_scant = states.numel() < _VALUES_PER_TERM * sum(best.terms)
    advice = " The data is too short for one." if is_scant else "" if has_time() else " Time ran out; raise the budget."
    fits = best.fits and error < _MOST_ERROR and not is_scant
    verdict = (
        f"{'A' if fits else 'No'} short formula fits this data.{'' if fits else advice} The "
        f"best has {sum(best.terms)} terms. Its error one step ahead is {error:.1%} of the data's spread, on held-out "
        f"frames. Apart from measurement noise, it misses {best.law.misfit:.1%} of a step's change."
    )
    if not fits:
        warnings.warn(verdict, stacklevel=3)
    table = "\n".join(f"cost {x.cost:.0f}, {x.terms} terms, misfit {x.law.misfit:.2%}: {x.settings}" for x in entries)
    best.model.attachments["readable"] = {"fits": fits, "verdict": verdict}
    best.model.attachments["tuning"] = {"settings": best.settings, "trials": len(entries), "table": table}
    return best.model
