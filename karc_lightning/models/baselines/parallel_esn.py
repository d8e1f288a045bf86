"""Local reservoirs side by side, for long periodic fields."""

from karc_lightning._checks import flag, whole_number
from karc_lightning.features.scaling import Scaling
from karc_lightning.fitting.survey import Survey
from karc_lightning.models.base import ClosedFormForecaster
from karc_lightning.models.baselines.esn import ReservoirMethod
from karc_lightning.models.stored import arguments


class _PatchMethod(ReservoirMethod):
    def choose_scaling(self, survey: Survey) -> Scaling:
        return Scaling.from_range(self.options["scaling"], survey.low, survey.high, min(1, survey.low.ndim))


class ParallelESN(ClosedFormForecaster):
    """An `ESN` for each patch of a periodic line; a state is `(points,)` or `(*channels, points)`.

    Each reservoir predicts its own patch, from that patch and `overlap` points on either side. All have the same
    random weights. The arguments that are not listed here are `ESN`'s, and `units` is the size of one reservoir.

    Args:
        reservoirs: How many patches. It must divide the number of points.
        overlap: Points read beyond each end of a patch.
        shared: One readout for all patches, fitted on all their rows: right when the dynamics are the same everywhere.
            False fits one for each.
    """

    def __init__(
        self,
        units: int = 500,
        *,
        reservoirs: int = 8,
        overlap: int = 6,
        shared: bool = True,
        spectral_radius: float = 0.4,
        leak_rate: float = 1.0,
        input_scaling: float = 0.5,
        bias_scaling: float = 1.0,
        degree: int = 3,
        input_degree: int = 1,
        squares: bool = False,
        washout: int = 50,
        seed: int = 0,
        ridge: float | str = "auto",
        target: str = "increment",
        scaling: str = "field",
        solver: str = "auto",
        validation_steps: int | None = None,
        max_memory_gb: float | None = None,
        save_statistics: bool | None = None,
    ) -> None:
        settings = arguments(locals())
        settings["reservoirs"] = whole_number("reservoirs", reservoirs)
        settings["overlap"] = whole_number("overlap", overlap, minimum=0)
        if not flag("shared", shared) and solver == "dual":
            raise ValueError("solver='dual' needs shared=True. Use solver='auto'.")
        super().__init__(settings)

    def _new_method(self) -> ReservoirMethod:
        return _PatchMethod(dict(self.hparams))
