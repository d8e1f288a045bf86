"""Which candidates forecast: a function of their held-out scores alone, so that a stored race can be replayed."""

import math
from dataclasses import dataclass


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


@dataclass(frozen=True)
class Rules:
    """Every rule of the choice. The development suite switches each off in turn."""

    size_penalty: float = 0.02
    """Added to the loss, which is a logarithm, for each factor of e in the number of weights."""
    saturation_penalty: float = 0.1
    nonlinear_penalty: float = 0.0
    bars_divergence: bool = True
    most_members: int = 5
    member_reach: float = 0.4
    """How far a member's loss may be behind the leader's."""
    alone_below: float = math.log(0.01)
    """A leader with such a loss errs by under 1% of the data's spread. It has found the law, and needs no members."""

    @classmethod
    def of(cls, *, has_fixed_horizon: bool, is_driven: bool) -> "Rules":
        if not has_fixed_horizon:  # The loss follows how long forecasts last, which tenfold accuracy barely doubles.
            return cls(size_penalty=0.005, member_reach=0.04, alone_below=-math.inf)
        # Without inputs, much of the loss is noise that no model forecasts. So a small gap means more, or is chance.
        return cls() if is_driven else cls(nonlinear_penalty=0.1, member_reach=0.2)

    def merit(self, one: Standing) -> float:
        penalty = self.saturation_penalty * one.saturates + self.nonlinear_penalty * (not one.is_linear)
        return one.value + self.size_penalty * math.log(one.n_parameters) + penalty

    def rank(self, one: Standing) -> tuple[bool, int, float]:
        """Lower is better. Scores on more folds are not comparable with those on fewer, and are surer."""
        return one.diverges and self.bars_divergence, -one.folds, self.merit(one)

    def choose(self, standings: list[Standing]) -> list[int]:
        """The indices of the leader and of the best of each other row that is close behind it."""
        best: dict[str, int] = {}
        for index in sorted(range(len(standings)), key=lambda index: self.rank(standings[index])):
            best.setdefault(standings[index].name, index)
        leader = standings[next(iter(best.values()))]
        return [
            index
            for index in best.values()
            if self.rank(standings[index])[:2] == self.rank(leader)[:2]
            and standings[index].value <= leader.value + self.member_reach
        ][: 1 if leader.value < self.alone_below else self.most_members]
