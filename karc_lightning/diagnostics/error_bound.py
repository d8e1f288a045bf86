"""The paper's bound on the one-step error."""

import math
from dataclasses import dataclass

import torch

from karc_lightning._checks import real_number
from karc_lightning.features.scaling import Scaling
from karc_lightning.models.karc import KARC

_POINTS_TRIED = 4001
_PLAIN_RIDGE_READOUT = {"readout": "dense", "stages": 1, "rank": None, "noise": 0.0, "clip": False, "conserve": False}


@dataclass(frozen=True)
class ErrorBound:
    """Three terms whose sum bounds the Euclidean norm of the one-step error, in scaled units."""

    delay: float
    """L_F √d_u w_k: from cutting off the past."""
    dictionary: float
    """ε_Ψ (1 + N B_Ψ² / (σ_min² + λ)): from what the features cannot express."""
    ridge: float
    """λ B_W B_Ψ / (σ_min² + λ): from the penalty."""
    feature_norm: float
    """B_Ψ."""
    smallest_singular_value: float
    largest_half_range: float

    @property
    def total(self) -> float:
        return self.delay + self.dictionary + self.ridge

    @property
    def total_in_data_units(self) -> float:
        return self.total * self.largest_half_range


def _require_plain_readout(model: KARC) -> None:
    if not isinstance(model, KARC):
        raise ValueError(f"The error bound is for KARC, not for {type(model).__name__}.")
    model._require_fit()
    if model._method.settings.is_windowed:
        raise ValueError("The error bound is for the paper's model. Fit one without the parts for measured data.")
    for name, plain in _PLAIN_RIDGE_READOUT.items():
        if model.hparams[name] != plain:
            raise ValueError(
                f"The error bound is for one plain ridge regression, and does not hold with "
                f"{name}={model.hparams[name]!r}. Fit with {name}={plain!r}."
            )


def feature_norm_bound(model: KARC) -> float:
    """B_Ψ: no feature vector of inputs within the training range is longer.

    It is the paper's, with the constant and any products added: those of order r have a norm of at most the first
    order's to the power r.
    """
    _require_plain_readout(model)
    method, survey = model._method, model._method.survey
    side = Scaling(**method.planned["side"])
    ends = [method.scaling.apply(end) for end in (survey.low, survey.high)]
    ends += [side.apply(end) for end in (survey.side_low, survey.side_high)]
    values = torch.cat([end.reshape(-1).cpu() for end in ends])
    # Unscaled data, and data that `update` added, reach beyond [-1, 1].
    reach = torch.linspace(float(values.min()), float(values.max()), _POINTS_TRIED, dtype=torch.float64)
    beyond = model.basis(reach).norm(dim=-1)[reach.abs() > 1 + 1e-9].tolist()
    coordinates = method.settings.delays * (math.prod(model.state_shape) + len(survey.side_low))
    first_order = coordinates * max([model.basis.norm_bound, *beyond]) ** 2
    constant = model.hparams["intercept"] != "none"
    return math.sqrt(constant + sum(first_order**order for order in method.design.orders))


def one_step_error_bound(
    model: KARC, *, lipschitz: float, memory_weight: float, dictionary_error: float, readout_norm: float
) -> ErrorBound:
    """The bound for histories within the training range, from four assumptions about the system.

    They are in the model's scaled units, where the training range is [-1, 1] (with `scaling="none"`, the data's own),
    and they concern the model's target: the increment, less its training mean, unless `target="state"`.

    Args:
        model: A fitted, dense, one-stage KARC.
        lipschitz: L_F, of the map from the whole past to the next state, in the norm sup_l w_l ‖u_{i-l}‖.
        memory_weight: w_k, the largest weight in that norm of a frame that the model does not see.
        dictionary_error: ε_Ψ, the largest error of an ideal readout on the training targets and on the truncated map.
        readout_norm: B_W, a bound on that readout's spectral norm.
    """
    lipschitz = real_number("lipschitz", lipschitz, allow_zero=True)
    memory_weight = real_number("memory_weight", memory_weight, allow_zero=True)
    dictionary_error = real_number("dictionary_error", dictionary_error, allow_zero=True)
    readout_norm = real_number("readout_norm", readout_norm, allow_zero=True)
    features, smallest, ridge = feature_norm_bound(model), model.smallest_singular_value(), model.fitted_ridge
    floor = smallest**2 + ridge
    if floor == 0:
        raise ValueError("With ridge=0 and dependent features the error has no bound. Solve with a positive ridge.")
    return ErrorBound(
        delay=lipschitz * math.sqrt(math.prod(model.state_shape)) * memory_weight,
        dictionary=dictionary_error * (1 + model.n_samples * features**2 / floor),
        ridge=ridge * readout_norm * features / floor,
        feature_norm=features,
        smallest_singular_value=smallest,
        largest_half_range=float(model._method.scaling.half_range.max()),
    )
