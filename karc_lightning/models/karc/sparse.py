"""A polynomial KARC as a library of terms to select from: the likelihood of a table's map or rate, and of a PDE."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from karc_lightning._trajectories import Segment, Trajectories
from karc_lightning.fitting.filter import Noise
from karc_lightning.fitting.shooting import Equations, equations
from karc_lightning.fitting.terms import Law, Library

_LEAST_RATIO, _MOST_RATIO, _LEAST_VARIANCE, _MOST_RESCALINGS, _MOST_NOISE = 1e-8, 1e4, 1e-16, 6, 0.5


class TableLibrary(Library):
    """The likelihood is the Kalman filter's. Its noise is a variance for each channel, and process over measurement."""

    def __init__(self, method: Any, segments: list[Segment]) -> None:
        self._method, self._segments = method, list(method.scaled(lambda: [segments]))
        centres = torch.cat([(x.centre / x.half_range).flatten() for x in (method.scaling, method._input_scaling)])
        changes = torch.cat([one.states.diff(dim=0) for one in self._segments])
        super().__init__(centres.tile(method.settings.delays).cpu().numpy(), method.settings.order, changes.numel())
        self._change = changes.square().mean(0).clamp(min=_LEAST_VARIANCE)
        self._constant = centres[: changes.shape[1]] if method.drift is None else method.drift.flatten()
        self._spread, weights = torch.cat([one.states for one in self._segments]).var(0), method.stages[0]["weights"]
        weights = torch.cat([weights[:-1], weights[-1:] + self._constant]).cpu().numpy()
        self.start = np.linalg.solve(self.to_weights, weights).T[:, None], (self._change, 1.0)

    def readout(self, coefficients: np.ndarray, noise: Any) -> dict[str, torch.Tensor]:
        weights, (variance, ratio) = self._change.new_tensor(self.to_weights @ coefficients[:, 0].T), noise
        weights[-1] -= self._constant
        shares = Noise(variance / (1 + ratio), variance * ratio / (1 + ratio))
        return self._method.stages[0] | {"weights": weights} | shares._asdict()

    def _pass(self, coefficients: np.ndarray, noise: Any, *, derivatives: bool) -> tuple[float, Equations]:
        readout, steps = self.readout(coefficients, noise), self._method.settings.refine_steps
        model, shares = self._method.map_of(readout), Noise(readout["measurement"], readout["process"])
        sums = equations(model, self._segments, shares, steps, derivatives=derivatives)
        return self.count * float(sums.counts[1:].sum() / sums.counts[0]), sums

    def _at_ratio(self, coefficients: np.ndarray, variance: torch.Tensor, ratio: float) -> tuple[float, Any]:
        """The deviance, and the noise of this `ratio` that makes the errors as large as the filter expects."""
        for _ in range(_MOST_RESCALINGS):
            deviance, sums = self._pass(coefficients, (variance, ratio), derivatives=False)
            factor = (sums.channels[0] * len(variance) / sums.counts[0]).where(sums.channels[1] > 0, 1e4)
            before, variance = variance, (variance * factor).clamp(min=_LEAST_VARIANCE)
            if (variance / before).log().abs().max() < 0.02:
                break
        return deviance, (variance, ratio)

    def measure(self, coefficients: np.ndarray, noise: Any) -> Law:
        lowest, noise = self._at_ratio(coefficients, *noise)
        for ratio in (max(noise[1] / 30, _LEAST_RATIO), min(noise[1] * 30, _MOST_RATIO)):
            if ratio != noise[1] and (other := self._at_ratio(coefficients, noise[0], ratio))[0] < lowest:
                noise = other[1]
                break
        deviance, sums = self._pass(coefficients, noise, derivatives=True)
        gram = (sums.gram.triu() + sums.gram.triu(1).T).nan_to_num(0, 0, 0).cpu().numpy()
        # Noise that is most of a column's spread is no measurement noise: the law has failed to explain that column.
        share = torch.where(noise[0] > _MOST_NOISE**2 * self._spread, 1.0, noise[1] / (1 + noise[1]))
        misfit = (noise[0] * share / self._change * (self._spread > _LEAST_VARIANCE)).max().sqrt()
        return Law(coefficients, noise, deviance, gram, float(misfit))


class FieldLibrary(Library):
    """The errors are those of single steps. Each counts as one observation, since it is alike all over the grid."""

    def __init__(self, method: Any, segments: list[Segment]) -> None:
        steps, layout = list(method._steps(lambda: [segments])), method.design.layout
        start, end, inputs = map(torch.stack, zip(*steps[:: len(steps) // method.n_pairs(method.survey)], strict=True))
        self._method, self._pairs = method, method._pairs(*map(method.scaling.apply, (start, end)), inputs)
        own, side = layout.to_frames(method.scaling.centre / method.scaling.half_range)[0, 0], method.side
        centres = torch.cat([own, side.input_centre / side.input_half_range])
        super().__init__(centres.cpu().numpy(), method.settings.order, len(start))
        self.start = method.stages[0]["weights"].permute(2, 0, 1).cpu().numpy() @ np.linalg.inv(self.to_weights).T, None

    def readout(self, coefficients: np.ndarray, noise: Any) -> dict[str, torch.Tensor]:
        weights = torch.tensor(coefficients @ self.to_weights.T, device=self._method.device).permute(1, 2, 0)
        return self._method.stages[0] | {"weights": weights}

    def measure(self, coefficients: np.ndarray, noise: Any) -> Law:
        method, pairs, readout = self._method, self._pairs, self.readout(coefficients, noise)
        errors, kept = (attempt := method._attempt(readout, pairs)).errors, readout["kept"]
        trust = (errors + errors.median()).rsqrt()[:, None]
        rows = (attempt.effects.flatten(2, 3).mT * trust[..., None]).nan_to_num().flatten(1, 2)
        targets = (attempt.missed * trust).nan_to_num().flatten(1)[..., None]
        gram, moments, scale = (one.cpu().numpy() for one in method._tied(rows.mH @ rows, rows.mH @ targets, kept))
        order = np.r_[np.arange(len(gram)).reshape(-1, len(coefficients)).T.ravel(), len(gram)]
        gram = 2 * np.block([[gram * scale * scale.T, moments * scale], [(moments * scale).T, 0]])[np.ix_(order, order)]
        change = (pairs.end - pairs.start).abs().square().sum((0, 2))
        return Law(coefficients, None, float(errors.log().sum()), gram, (errors / change).nanmedian().sqrt().item())


def fit_sparse(model: Any, data: Trajectories, start: Law | None, has_time: Callable[[], bool]) -> Any:
    """Fit a polynomial `model` with only the terms that `data` supports. Gives its law, cost, degree and sizes."""
    method = model.fit(data)._method
    segments = [data.read(*span).to(method.device) for span in data.spans]
    library = (FieldLibrary if method.settings.on_grid else TableLibrary)(method, segments)
    law = library.select([start[:2], library.start] if start else [library.start], has_time)
    method.stages[0], kept = library.readout(law.coefficients, law.noise), law.coefficients != 0
    return law, library.cost(law), int((library.degrees * kept).max()), kept.sum((1, 2)).tolist()
