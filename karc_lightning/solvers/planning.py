"""Choosing a solver from the sizes of a problem, before anything is allocated."""

from dataclasses import dataclass

from karc_lightning._memory import refuse_if_larger
from karc_lightning.solvers.primal import MOST_LOOSE_EDGES

SOLVERS = ("auto", "primal", "dual", "qr")
BLOCK_BYTES = 2**25
"""Rows are made and consumed in blocks of about this size."""

_QR_FEATURES = 2500
_QR_OPERATIONS = 10**11


@dataclass
class Problem:
    """The sizes of `regressions` ridge problems."""

    n_features: int
    n_outputs: int
    n_samples: int
    """Rows in each regression."""
    n_series: int = 1
    """Separate stretches that the rows come from."""
    history_length: int = 1
    frame_width: int = 0
    """Basis responses per frame."""
    lags: int = 1
    """Blocks that the features fall into, each the one before it delayed."""
    highest_order: int = 1
    regressions: int = 1
    is_complex: bool = False
    on_cpu: bool = True
    """Elsewhere no factorisation works in place."""

    def peak_bytes(self, solver: str) -> int:
        """An estimate of the most memory that accumulating and solving take."""
        if solver == "dual":
            frames = self.n_samples + self.n_series * (self.history_length - 1)
            per_frame = (2 * self.highest_order + (self.highest_order > 1 or not self.on_cpu)) * frames + (
                self.highest_order + 1
            ) * self.frame_width
            return 8 * frames * (per_frame + 5 * self.n_outputs) + 4 * BLOCK_BYTES
        square = self.n_features**2
        if solver == "qr":
            values = (4 if self.on_cpu else 7) * square
        else:
            many_edges = self.lags > 1 and self.n_series * self.history_length > MOST_LOOSE_EDGES
            copies = 4 if self.regressions > 1 else 1 if self.on_cpu else 3
            values = (copies + many_edges) * square + min(self.lags, 2) * square // self.lags
        values += 4 * self.n_features * self.n_outputs
        each = (16 if self.is_complex else 8) * self.regressions
        rows = each * self.n_samples * (self.n_features if solver == "qr" else self.n_features // self.lags)
        blocks = 10 if self.on_cpu and self.regressions > 1 else 4  # A field's freed blocks tend to stay resident.
        return each * values + blocks * min(max(rows, BLOCK_BYTES // 2), BLOCK_BYTES)


def _by_preference(problem: Problem, ridge: float | None) -> list[str]:
    if problem.n_features > max(problem.n_samples, _QR_FEATURES):
        return ["dual", "primal"]
    operations = (8 if problem.is_complex else 2) * problem.regressions * problem.n_samples * problem.n_features**2
    cheap = problem.n_features <= _QR_FEATURES and operations <= _QR_OPERATIONS
    # The Gram matrix's entries grow like the number of samples, and its rounding error with them.
    relative = 0.0 if ridge is None else ridge / problem.n_samples
    if (cheap and relative < 1e-9) or 0 < relative < 1e-17:
        return ["qr", "primal", "dual"]
    return ["primal", "dual"]


def choose_solver(
    problem: Problem, requested: str, *, ridge: float | None, limit: int, allow_dual: bool = False, fix: str
) -> str:
    """`requested`, or for "auto" the best solver that fits in `limit` bytes. If none does, a MemoryError says `fix`."""
    solvers = [requested]
    if requested == "auto":
        solvers = [solver for solver in _by_preference(problem, ridge) if allow_dual or solver != "dual"]
    solver = next((one for one in solvers if problem.peak_bytes(one) <= limit), min(solvers, key=problem.peak_bytes))
    features = f"{problem.n_features:,}" if problem.n_features < 10**15 else "over 10^15"
    what = f"Fitting {features} features on {problem.n_samples:,} samples with the {solver} solver"
    refuse_if_larger(problem.peak_bytes(solver), limit, what, fix)
    return solver
