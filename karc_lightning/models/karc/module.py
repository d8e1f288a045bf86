"""The KARC LightningModule: its arguments. `method.py` has what it computes."""

import inspect
from typing import Any

import torch
from torch import Tensor

from karc_lightning._checks import plain
from karc_lightning._columns import in_order
from karc_lightning._trajectories import as_float64, check_measured, time_at
from karc_lightning.bases.base import Basis, arguments_of, make_basis
from karc_lightning.models.karc.hidden import ComponentKARC, SubspaceKARC
from karc_lightning.models.karc.method import KARCMethod
from karc_lightning.models.karc.portable import Portable
from karc_lightning.models.karc.rates.free import FreeRate, StencilRate
from karc_lightning.models.karc.rates.tied import TiedRate
from karc_lightning.models.karc.settings import KARCSettings
from karc_lightning.models.karc.windowed import WindowedKARC
from karc_lightning.models.stored import arguments


class KARC(Portable):
    """Delay-embed the state, expand each coordinate over a fixed basis, and solve one ridge regression.

    The next frame is W Ψ(x), where x holds the last `delays` frames scaled to [-1, 1] and W = YHᵀ(HHᵀ + λI)⁻¹.

    Start with `basis`, `n_basis`, `delays`, `order` and `ridge`, or let `tune` choose. The other arguments follow by
    purpose: the features (from `basis_options`), noisy and driven data (from `states`), stable forecasts (from
    `noise`), fields (from `readout`), and computation (from `solver`).

    Args:
        basis: "fourier", "bspline", "chebyshev", "monomial", "sigmoid", or a `Basis` of your own.
        n_basis: Functions per coordinate (m).
        delays: Frames that the model sees (k), the newest included.
        order: Use products of up to this many responses (R), or of exactly the listed numbers. "auto" is 2 for a dense
            readout that then has at most 2,500 features, and otherwise 1.
        ridge: λ, or "auto" to choose it by validation rollouts.
        basis_options: For the basis: {"period": 8.0} for Fourier, {"degree": 3} for B-splines.
        stride: Steps between delays.
        target: Learn the "increment" to the next frame, or the next "state". "auto" is the state for a field, where it
            damps the patterns that training never saw, and the increment for few coordinates or a trend.
        scaling: To [-1, 1] for each "coordinate", for each whole "field", or "none". "auto" takes many coordinates
            with like ranges for a field.
        combinations: Rows of coefficients. Each adds a linear combination of the coordinates (on a grid, of the
            channels) as one more input. Or a number of combinations to learn, of all the delayed states and inputs:
            the basis then takes those alone, and the states and inputs enter linearly.
        symmetries: "sign", "reflect" (the last axis), or dicts such as {"sign": [-1, -1, 1]} and
            {"sign": -1, "reflect": [-1]}. The model is fitted on all images of the data under them.
        stages: Each stage after the first also sees the responses to the last one's prediction. One pass each.
        components: A dense readout reads only this many leading principal components of each frame.
        modulated: The weights vary with this many of the known inputs, the first ones, as with a season. A row then has
            only the newest inputs, and no other products.
        states: Learn a hidden state of this many numbers. With `combinations=m` the basis takes m learnt combinations
            of it and the inputs, and KARC("monomial", 1, order=1, states=n) is a linear state-space model. Otherwise
            the states are principal components of the delayed frames, which suits decays and onsets.
        substeps: Learn the state's rate of change, and integrate it in this many Runge-Kutta steps a frame.
        input_delays: Frames of the known inputs that the model sees; by default `delays`. Older ones are in no product.
        differences: See the changes between frames and not the frames, for a state that integrates, like a position.
        refine_steps: After the closed-form pass, lower the error of rollouts over pieces this long, by damped solves.
        max_solves: The most such solves, each of which is a pass over the data. A rate and `states` take them too.
        filtered: The data is noisy. Estimate the noise, and start forecasts from a Kalman filter's state.
        members: Forecast the median of this many fits, each with its own held-out fold and seed.
        noise: The standard deviation of noise added to the scaled inputs while fitting, against blow-up.
        clip: Keep forecasts within the training range.
        conserve: True keeps the sum of the state constant in forecasts; weights of its shape keep a weighted sum.
        readout: "dense"; "periodic", a convolution over a periodic grid; or "stencil", shared and local.
        grid_dims: How many of the state's last axes are the grid; any before them are channels. By default up to two.
        stencil_radius: Grid points that a stencil reaches in each direction.
        boundary: For a stencil: "walls" learns separate weights near each edge, "mirror" reflects the field there, and
            "periodic" wraps around.
        intercept: "shared" by the grid points of a periodic or stencil readout, "local" to each, or "none".
        linear_memory: False leaves the linear term to the newest frame alone, which steadies fields with many delays.
        derivatives: For a periodic field's rate: tie the wavenumbers together, as a differential operator of up to this
            order. By default each has weights of its own, which takes far more frames.
        gradients: With `derivatives`: add products of first derivatives, for terms such as |∇u|² and v·∇u.
        velocity: For a periodic rate: the field is an incompressible flow's vorticity, and u and v are channels too.
        solver: "primal", "dual", "qr", or "auto" to choose by size. All give the same solution.
        rank: Store the readout as two factors of this rank (d_l).
        validation_steps: The longest rollout that `ridge="auto"` scores.
        max_memory_gb: Refuse a fit estimated to need more. By default, what is free.
        save_statistics: Whether checkpoints hold what `solve` and `update` need. By default, if that is under 64 MB.

    Examples:
        >>> import numpy as np
        >>> wave = np.sin(0.3 * np.arange(220))
        >>> model = KARC("chebyshev", n_basis=2, delays=2).fit(wave[:200])
        >>> np.allclose(model.forecast(wave[:200], steps=20), wave[200:], atol=1e-6)
        True
    """

    accepts_inputs = True
    _method: KARCMethod

    def __init__(
        self,
        basis: str | Basis = "fourier",
        n_basis: int = 6,
        delays: int = 2,
        order: int | list[int] | str = "auto",
        ridge: float | str = "auto",
        *,
        basis_options: dict[str, Any] | None = None,
        stride: int = 1,
        target: str = "auto",
        scaling: str = "auto",
        solver: str = "auto",
        readout: str = "dense",
        grid_dims: int | None = None,
        stencil_radius: int = 2,
        boundary: str = "walls",
        intercept: str = "shared",
        stages: int = 1,
        linear_memory: bool = True,
        rank: int | None = None,
        symmetries: list[str | dict[str, Any]] | None = None,
        combinations: list[list[float]] | int | None = None,
        noise: float = 0.0,
        conserve: bool | list[Any] = False,
        clip: bool = False,
        substeps: int | None = None,
        derivatives: int | None = None,
        gradients: bool = False,
        velocity: bool = False,
        components: int | None = None,
        modulated: int | None = None,
        input_delays: int | None = None,
        differences: bool = False,
        refine_steps: int | None = None,
        max_solves: int = 60,
        filtered: bool = False,
        members: int = 1,
        states: int | None = None,
        validation_steps: int | None = None,
        max_memory_gb: float | None = None,
        save_statistics: bool | None = None,
    ) -> None:
        given = arguments(locals())
        if isinstance(basis, Basis):
            n_basis, options = arguments_of(basis)
            given |= {"basis": basis.name, "n_basis": n_basis, "basis_options": options | (basis_options or {})}
        settings = KARCSettings(given)
        self.basis = make_basis(settings.basis, settings.n_basis, **settings.basis_options or {})
        super().__init__(settings.arguments)

    def _new_method(self) -> KARCMethod:
        if hasattr(self, "_method"):  # The basis may have been changed since, and the checkpoint must follow it.
            n_basis, options = arguments_of(self.basis)
            self.hparams.update(basis=self.basis.name, n_basis=n_basis, basis_options=plain("basis", options) or None)
        settings = KARCSettings(dict(self.hparams))
        if settings.states:
            return (SubspaceKARC if settings.starts_linear else ComponentKARC)(settings, self.basis)
        if settings.is_field_rate:
            kind = TiedRate if settings.derivatives else FreeRate if settings.readout == "periodic" else StencilRate
            return kind(settings, self.basis)
        return (WindowedKARC if settings.is_windowed else KARCMethod)(settings, self.basis)

    def set_extra_state(self, state: dict[str, Any]) -> None:
        # A checkpoint was fitted with the default of any setting that is newer than it.
        defaults = {name: one.default for name, one in inspect.signature(KARC).parameters.items()}
        super().set_extra_state(
            state | {"settings": defaults | state["settings"]} if state["model"] in ("KARC", "NGRC", "Blend") else state
        )

    @torch.no_grad()
    def smooth(self, series: Any, *, inputs: Any = None) -> Tensor:
        """`series` without its noise and with its NaN filled, in float64. The model needs `filtered` or `states`.

        Args:
            series: `(T, *state)`, with T above `history_length`. NaN means that a value was not measured.
            inputs: `(T, n_inputs)`, for a model fitted with known inputs.
        """
        method = self._fitted
        if not (isinstance(method, WindowedKARC) and (method.settings.filtered or method.settings.states)):
            raise ValueError("This model has no estimate of the noise. Fit it with filtered=True, or with states.")
        values = as_float64(time_at(in_order(series, method.names.states, "series"), 0), "series")
        if values.ndim == 0 or values.shape[1:] != self.state_shape or len(values) <= self.history_length:
            raise ValueError(
                f"series has shape {tuple(values.shape)}, but smoothing needs over {self.history_length} frames "
                f"of shape {self.state_shape}. Pass one series, time first."
            )
        check_measured(values, "series")
        known = self._known_inputs(in_order(inputs, method.names.inputs, "inputs"), 1, len(values), 0)[0]
        return method.smooth(values, known[: len(values)]).to(values.device)

    @property
    def fitted_solver(self) -> str:
        """The solver that the fit used."""
        return self._fitted.planned["solver"]

    def smallest_singular_value(self) -> float:
        """σ_min(H) of a dense readout, which the error bound needs; 0 when features outnumber samples."""
        if self._method.settings.on_grid:
            raise ValueError("σ_min(H) is defined for readout='dense' only. Fit a dense model for the error bound.")
        if self.n_features > self.n_samples or self.fitted_solver == "dual":
            return 0.0
        return self._require_statistics().smallest_singular_value()
