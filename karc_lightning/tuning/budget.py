"""Keeping time."""

from collections.abc import Callable

SAFETY = 1.25
"""How much longer than expected a fit is allowed for."""
_USABLE = 0.97
_LONG_PREPARATION = 1.5


class Budget:
    """The time that is left, and how slow this machine has been against the cost model.

    With `repeatable`, a candidate's size never depends on the clock; only the decision to stop does.
    """

    def __init__(self, seconds: float, clock: Callable[[], float], *, repeatable: bool) -> None:
        self.seconds, self.clock, self.repeatable = seconds, clock, repeatable
        self._began = clock()
        self._measured: dict[str, tuple[float, float]] = {}
        self.quickest = 0.0
        """The shortest trial so far, which stands for what any fit costs in overhead."""

    @property
    def left(self) -> float:
        return _USABLE * self.seconds - self.spent

    @property
    def spent(self) -> float:
        return self.clock() - self._began

    def excuse(self, preparation: Callable[[], None]) -> None:
        """Run `preparation`, and do not count its time if that is long: it is then a first use on this machine."""
        began = self.clock()
        preparation()
        if (taken := self.clock() - began) > _LONG_PREPARATION:
            self._began += taken

    def observe(self, kind: str, *, nominal: float, taken: float) -> None:
        self.quickest = min(self.quickest, taken) if self._measured else taken
        for key in (kind, ""):
            predicted, measured = self._measured.get(key, (0.1, 0.1))
            self._measured[key] = (0.7 * predicted + nominal, 0.7 * measured + taken)

    def expected(self, kind: str, nominal: float) -> float:
        """The seconds that work of `nominal` cost should take. A kind not seen yet is assumed to be slow."""
        predicted, measured = self._measured.get(kind) or self._measured.get("", (1.0, 1.0))
        return max(self.quickest, nominal * measured / predicted * (1.0 if kind in self._measured else SAFETY))
