"""Keeping time."""

from collections.abc import Callable

SAFETY = 1.25
"""How much longer than expected a fit is allowed for."""
_USABLE = 0.97
_LONG_PREPARATION = 1.5


class Budget:
    """The time that is left, and how slow this machine has been against the cost model.

    With `repeatable`, time is shared out by that model's nominal seconds, and the clock only decides when to stop.
    """

    def __init__(self, seconds: float, clock: Callable[[], float], *, repeatable: bool) -> None:
        self.seconds, self.clock, self.repeatable = seconds, clock, repeatable
        self.nominal, self._began = 0.0, clock()
        self._measured: dict[str, tuple[float, float]] = {}

    @property
    def left(self) -> float:
        return _USABLE * self.seconds - (self.clock() - self._began)

    @property
    def used(self) -> float:
        """The seconds by which time is shared out."""
        return self.nominal if self.repeatable else self.clock() - self._began

    def excuse(self, preparation: Callable[[], object]) -> None:
        """Run `preparation`, and do not count its time if that is long: it is then a first use on this machine."""
        began = self.clock()
        preparation()
        if (taken := self.clock() - began) > _LONG_PREPARATION:
            self._began += taken

    def observe(self, kind: str, *, nominal: float, taken: float) -> None:
        self.nominal += nominal
        for key in (kind, ""):
            predicted, measured = self._measured.get(key, (0.1, 0.1))
            self._measured[key] = (0.7 * predicted + nominal, 0.7 * measured + taken)

    def expected(self, kind: str, nominal: float) -> float:
        """The seconds that work of `nominal` cost should take. A kind not seen yet is assumed to be slow."""
        predicted, measured = self._measured.get(kind) or self._measured.get("", (1.0, 1.0))
        return nominal * measured / predicted * (1.0 if kind in self._measured else SAFETY)
