"""`tune(readable=True)`: sparse polynomial rates and maps compete, from the lowest degree up."""

import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from karc_lightning._trajectories import Trajectories
from karc_lightning.evaluation.holdout import USUAL_SHARE, hold_out, newest
from karc_lightning.evaluation.rollouts import Rollouts, lead_in_within, quietly, scored_starts
from karc_lightning.evaluation.score import Judge
from karc_lightning.fitting.terms import Law
from karc_lightning.models.karc import KARC
from karc_lightning.models.karc.sparse import FieldLibrary, TableLibrary

_HIGHEST_DEGREE, _MOST_CANDIDATES, _MOST_COLUMNS, _NEAR_TIE = 5, 700, 16, 10
_MOST_FRAMES, _MOST_VALUES = 20_000, 2**22
_MOST_TERMS, _MOST_MISFIT, _MOST_ERROR = 8, 0.005, 0.5
_POLYNOMIAL = {"basis": "monomial", "n_basis": 1, "ridge": 1e-6}
_TABLE = {"filtered": True, "refine_steps": 200, "scaling": "coordinate"}
_RATE, _MAP = _TABLE | {"delays": 1, "substeps": 4}, _TABLE | {"delays": 1, "target": "state"}


class _Entry(NamedTuple):
    cost: float
    law: Law
    settings: dict[str, Any]

    @property
    def terms(self) -> list[int]:
        return (self.law.coefficients != 0).sum((1, 2)).tolist()

    @property
    def fits(self) -> bool:
        return self.law.misfit < _MOST_MISFIT and max(self.terms) <= _MOST_TERMS


def _fit(
    data: Trajectories, settings: dict[str, Any], start: Law | None, has_time: Callable[[], bool], device: Any
) -> tuple[_Entry, KARC]:
    is_field = "derivatives" in settings
    model = KARC(**settings, max_solves=20 * is_field).to(device).fit(data)
    segments = [data.read(*span).to(model._method.device) for span in data.spans]
    library = (FieldLibrary if is_field else TableLibrary)(model._method, segments)
    law = library.select(*(start[:2] if start and not is_field else library.start), has_time)
    model._method.stages[0] = library.readout(law.coefficients, law.noise)
    return _Entry(library.cost(law), law, settings), model


def _race(data: Trajectories, kinds: list[dict[str, Any]], has_time: Callable[[], bool], device: Any) -> list[_Entry]:
    """Each kind grows a degree at a time. Once the leader fits, it alone tries two more, which should add nothing."""
    entries, latest = list[_Entry](), dict[int, Law]()
    for degree, (place, kind) in itertools.product(range(1, _HIGHEST_DEGREE + 1), enumerate(kinds)):
        axes, settings = kind.get("grid_dims", 0), _POLYNOMIAL | {"order": degree} | kind
        channels = math.prod(data.state_shape[: -axes or None])
        monomials = math.comb(kind["delays"] * (channels + data.read(0, 0, 1).inputs.shape[1]) + degree, degree)
        if entries and (channels * math.comb(4 + axes, axes) * monomials > _MOST_CANDIDATES or not has_time()):
            continue
        if entries and (leader := _leader(entries)).fits and degree > (reached := leader.settings["order"]):
            if leader.settings | {"order": degree} != settings or degree > reached + 2:
                continue
        entries.append(_fit(data, settings, latest.get(place), has_time, device)[0])
        latest[place] = entries[-1].law
    return entries


def _leader(entries: list[_Entry]) -> _Entry:
    """The first with as few terms as the cheapest, and nearly as cheap. So a tie goes to a rate, and a low degree."""
    lowest = min(entries, key=lambda one: one.cost)
    alike = (one for one in entries if one.terms == lowest.terms and one.fits == lowest.fits)
    return next(one for one in alike if one.cost < lowest.cost + _NEAR_TIE)


def readable_model(
    train: Trajectories, val: Trajectories | None, *, seconds: float, clock: Callable[[], float], seed: int, device: Any
) -> KARC:
    """The fitted law that costs the least, with the verdict on it in `attachments["readable"]`. Nothing is random."""
    began, size = clock(), math.prod(train.state_shape)
    whole = train.select(newest(train.spans, min(_MOST_FRAMES, _MOST_VALUES // size)), longer_than=2)
    parts = [whole.select(spans, longer_than=2) for spans in hold_out(whole.spans, [USUAL_SHARE])]
    data, held = (whole, val) if val else parts

    def has_time() -> bool:
        return clock() - began < 0.8 * seconds

    if size > _MOST_COLUMNS:
        axes = max(1, sum(length > _MOST_COLUMNS // 2 for length in train.state_shape))
        field = {"readout": "periodic", "grid_dims": axes, "delays": 1, "substeps": 8, "derivatives": 4}
        entries = _race(data, [field], has_time, device)
    else:
        entries = _race(data, [_RATE, _MAP], has_time, device)
        if not _leader(entries).fits and has_time():
            entries += _race(data, [_MAP | {"delays": 2}], has_time, device)
    best = _leader(entries)
    best, model = _fit(data, best.settings, best.law, has_time, device)
    lead_in = lead_in_within(max(held.lengths), model.history_length, model._lead_in)
    rollouts = Rollouts.read(held, scored_starts(held, lead_in), lead_in).to(model._method.device)
    score = Judge(rollouts, model._method.yardstick)(quietly(model))
    if data is not whole:
        best, model = _fit(whole, best.settings, best.law, lambda: True, device)
    fits = best.fits and score.first_error < _MOST_ERROR
    verdict = (
        f"{'A' if fits else 'No'} short formula fits this data. The best has {sum(best.terms)} terms. Its error after "
        f"one step is {score.first_error:.1%} of the held-out data's spread. Apart from measurement noise, it misses "
        f"{best.law.misfit:.1%} of a step's change.{'' if fits else ' Do not take it for a law.'}"
    )
    if not fits:
        warnings.warn(verdict, stacklevel=3)
    model.attachments["readable"] = {"fits": fits, "verdict": verdict}
    model.attachments["tuning"] = {
        "settings": best.settings,
        "trials": len(entries),
        "linear": False,
        "horizon": rollouts.horizon,
        "validation_valid_steps": score.valid_steps,
    } | dict.fromkeys(("validation_nmse", "linear_validation_nmse", "linear_validation_valid_steps"))
    return model
