"""All that `karc_datamodules` and `karc_diffusers` use of this package besides its public names. Not for users."""

# ruff: noqa: F401
from typing import TYPE_CHECKING

from karc_lightning._checks import choice, real_number, suggestion, whole_number
from karc_lightning._columns import Names, column_names, in_order
from karc_lightning._extras import require
from karc_lightning._files import atomic_path, check_format_version, write_text
from karc_lightning._lazy import lazy_imports
from karc_lightning._memory import free_memory, refuse_if_larger

if TYPE_CHECKING:
    from karc_lightning._devices import available_bytes as available_bytes
    from karc_lightning._trajectories import Span as Span
    from karc_lightning._trajectories import Trajectories as Trajectories
    from karc_lightning.evaluation.holdout import hold_out as hold_out
    from karc_lightning.evaluation.rollouts import lead_in_within as lead_in_within
    from karc_lightning.evaluation.rollouts import scored_starts as scored_starts

# Lazy, so that reading a file does not pay for importing torch.
_, __getattr__ = lazy_imports(__name__)
