"""All that `karc_datamodules` and `karc_diffusers` use of this package besides its public names. Not for users."""

from typing import TYPE_CHECKING

from karc_lightning._checks import choice as choice
from karc_lightning._checks import real_number as real_number
from karc_lightning._checks import suggestion as suggestion
from karc_lightning._checks import whole_number as whole_number
from karc_lightning._columns import Names as Names
from karc_lightning._columns import column_names as column_names
from karc_lightning._columns import in_order as in_order
from karc_lightning._extras import require as require
from karc_lightning._files import atomic_path as atomic_path
from karc_lightning._files import check_format_version as check_format_version
from karc_lightning._files import write_text as write_text
from karc_lightning._lazy import lazy_imports as lazy_imports
from karc_lightning._memory import free_memory as free_memory
from karc_lightning._memory import refuse_if_larger as refuse_if_larger

if TYPE_CHECKING:
    from karc_lightning._devices import available_bytes as available_bytes
    from karc_lightning._trajectories import Span as Span
    from karc_lightning._trajectories import Trajectories as Trajectories
    from karc_lightning.evaluation.holdout import hold_out as hold_out
    from karc_lightning.evaluation.rollouts import lead_in_within as lead_in_within
    from karc_lightning.evaluation.rollouts import scored_starts as scored_starts

# Lazy, so that reading a file does not pay for importing torch.
_, __getattr__ = lazy_imports(__name__)
