"""Which candidates forecast: a function of their held-out results alone, so that a stored race can be replayed."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from torch import Tensor

from karc_lightning.evaluation.score import Judge, Score
from karc_lightning.models.karc.committee import median
from karc_lightning.tuning.traits import Traits

T = TypeVar("T")


@dataclass(frozen=True)
class Standing:
    """A candidate's loss `value` on its first `folds` folds, and what else the choice reads."""

    name: str
    value: float
    folds: int
    n_parameters: int
    diverges: bool
    saturates: bool
    """Whether known inputs could drive it out of the range in which its basis responds."""
    is_linear: bool = False
    sees_level: bool = True


@dataclass(frozen=True)
class Rules:
    """Every rule of the choice. The development suite switches each off in turn."""

    size_penalty: float = 0.02
    """Added to the loss, which is a logarithm, for each factor of e in the number of weights."""
    saturation_penalty: float = 0.1
    nonlinear_penalty: float = 0.0
    level_penalty: float = 0.0
    """Where a state integrates, a model that sees its level learns the path that the record happened to take."""
    bars_divergence: bool = True
    most_members: int = 5
    member_reach: float = 0.4
    """How far a member's loss may be behind the leader's."""
    alone_below: float = math.log(0.01)
    """A leader with such a loss errs by under 1% of the data's spread. It has found the law, and needs no members."""
    tests_median: bool = True
    """Whether the last members leave for as long as the median does worse than the leader."""

    @classmethod
    def of(cls, data: Traits) -> "Rules":
        if not data.has_fixed_horizon:  # The loss is how long forecasts last, which tenfold accuracy barely doubles.
            return cls(size_penalty=0.005, member_reach=0.04, alone_below=-math.inf, tests_median=False)
        # Without inputs, much of the loss is noise that no model forecasts. So a small gap means more, or is chance.
        return (
            cls(level_penalty=float(data.integrates)) if data.n_inputs else cls(nonlinear_penalty=0.1, member_reach=0.2)
        )

    def merit(self, one: Standing) -> float:
        penalty = self.saturation_penalty * one.saturates + self.nonlinear_penalty * (not one.is_linear)
        penalty += self.level_penalty * one.sees_level
        return one.value + self.size_penalty * math.log(one.n_parameters) + penalty

    def rank(self, one: Standing) -> tuple[bool, int, float]:
        """Lower is better. Scores on more folds are not comparable with those on fewer, and are surer."""
        return one.diverges and self.bars_divergence, -one.folds, self.merit(one)

    def choose(self, standings: dict[T, Standing], loss_of: Callable[[list[T]], float]) -> list[T]:
        """The leader and the best of each other row that is close behind it. `loss_of` scores a committee's median."""
        best: dict[str, T] = {}
        for key in sorted(standings, key=lambda key: self.rank(standings[key])):
            best.setdefault(standings[key].name, key)
        leader = standings[next(iter(best.values()))]
        chosen = [
            key
            for key in best.values()
            if self.rank(standings[key])[:2] == self.rank(leader)[:2]
            and standings[key].value <= leader.value + self.member_reach
        ][: 1 if leader.value < self.alone_below else self.most_members]
        while self.tests_median and len(chosen) > 1 and loss_of(chosen) > leader.value:
            chosen.pop()
        return chosen


def median_loss(judges: list[Judge], forecasts: list[list[list[Tensor]]]) -> float:
    """The loss of the median of several candidates' held-out `forecasts`, each of which has a list for every fold."""
    scores = [
        judge.score([median(list(same)) for same in zip(*runs, strict=True)])
        for judge, *runs in zip(judges, *forecasts, strict=False)
    ]
    return Score.pooled(scores).value
