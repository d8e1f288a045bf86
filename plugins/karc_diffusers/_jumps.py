"""Closed-loop weights: each full step decides where the latent should be at the next one.

A run knows its first latent and the outputs of its full steps so far. Its *jump* is the combination of those that comes
nearest to what the full run's outputs add to the latent by the next full step. As the target is the full run's, the one
ridge solve both forecasts the skipped steps and takes back the error made so far.

Here a `path` is `(1 + steps, values)`: a full run's first latent and every output. Any matrix with the same Gram
matrix serves as well. `known` is `(1 + full steps, values)`, and `response` is that of `Course`.
"""

import numpy as np

from karc_diffusers._plan import Plan
from karc_diffusers._schedule import Costs, Schedule, search
from karc_diffusers._scheduler import Course

# Without calibration, the outputs are taken for a Matérn-3/2 process over a run of length 1, plus some white noise.
_LENGTH_SCALE, _NOISE = 0.5, 3e-3


def default_plan(schedule: Schedule, course: Course) -> Plan:
    """The jumps that suit a prior in place of a measured run."""
    steps, full_steps = course.steps, schedule.full_steps(course.steps, spread=True)
    if len(full_steps) == steps:
        return Plan()
    lags = np.abs(np.arange(steps)[:, None] - np.arange(steps)) / (steps * _LENGTH_SCALE)
    outputs = np.linalg.cholesky((1 + lags) * np.exp(-lags) + _NOISE * np.eye(steps))
    # The first latent is left out, because each scheduler has its own scale for it.
    path = np.vstack([np.zeros(steps), outputs])
    return Plan(full_steps, weights=step_weights(path[known_rows(full_steps)], path, course.response(), full_steps, 0))


def known_rows(schedule: list[int]) -> list[int]:
    """The rows of a path that a run with these full steps sees."""
    return [0, *(step + 1 for step in schedule)]


def _penalised(gram: np.ndarray, ridge: float) -> np.ndarray:
    # Relative to each row's own size, as the first latent may be a hundred times an output. The floors are for
    # rounding and for rows of zeros.
    return gram + np.diag(max(ridge, 1e-12) * gram.diagonal() + 1e-30)


def step_weights(
    known: np.ndarray, path: np.ndarray, response: np.ndarray, schedule: list[int], ridge: float
) -> np.ndarray:
    """`(steps, len(known))`: the outputs to give the scheduler, so that its own steps make each jump."""
    gram, products, steps = _penalised(known @ known.T, ridge), known @ path[1:].T, len(path) - 1
    weights, fits = np.zeros((2, steps, len(known)))
    for count, (start, end) in enumerate(zip(schedule, [*schedule[1:], steps], strict=True), 2):
        fits[:, :count] = np.linalg.solve(gram[:count, :count], products[:count]).T
        weights[start:end] = fits[start:end]
        weights[start] = np.eye(len(known))[count - 1]
        # Ridge weights are linear in their target, so the jump is what the fits to all outputs so far would add.
        weights = land(weights, fits, response[end, 1:], start, end)
    return weights


def solve(
    path: np.ndarray, response: np.ndarray, budget: int, warmup: int, ridge: float, caution: float
) -> tuple[list[int], np.ndarray]:
    """A schedule and its weights, where the full run's outputs stand in for those that an accelerated one meets."""
    schedule = search(schedule_costs(path @ path.T, response, ridge, caution), len(path) - 1, budget, warmup)
    return schedule, step_weights(path[known_rows(schedule)], path, response, schedule, ridge)


def land(weights: np.ndarray, aim: np.ndarray, effect: np.ndarray, start: int, end: int) -> np.ndarray:
    """The least change to `weights` from `start` to `end` by which they move the latent as the weights `aim` do.

    `effect` `(steps,)` is what each step's output adds to the latent before step `end`.
    """
    shares = np.zeros_like(effect)
    # Step 0 is past before a callback can claim the run, so it carries none of the change.
    shares[max(start, 1) : end] = effect[max(start, 1) : end]
    if shares @ shares <= 1e-12 * (effect @ effect):
        return weights
    return weights + np.outer(shares / (shares @ shares), effect @ (aim - weights))


def schedule_costs(gram: np.ndarray, response: np.ndarray, ridge: float, caution: float) -> Costs:
    """Estimates each schedule's squared final error, from the Gram matrix of the full run's path alone.

    That leaves out how the model answers a latent that is off. So the squared errors at the earlier full steps count
    too, `caution` times each.
    """
    effect, steps = response[:, 1:], len(gram) - 1
    products = gram[:, 1:] @ effect.T
    energies, penalised = (effect * products[1:].T).sum(axis=1), _penalised(gram, ridge)

    def costs(schedules: list[list[int]]) -> list[float]:
        rows = np.array([known_rows(schedule) for schedule in schedules])
        ends = np.array([[*schedule[1:], steps] for schedule in schedules])
        lower = np.linalg.cholesky(penalised[rows[:, :, None], rows[:, None]])
        # Row k is what the k-th known row adds to those before it, and jump j may use the first j + 2.
        explained = np.linalg.solve(lower, products[rows[:, :, None], ends[:, None]]) ** 2
        errors = energies[ends] - np.triu(explained, -1).sum(axis=1)
        return (errors[:, -1] + caution * errors[:, :-1].sum(axis=1)).tolist()

    return costs
