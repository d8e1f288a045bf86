"""Opening a checkpoint of any of the models."""

from typing import Any

from karc_lightning.models import baselines, blend, fno, karc  # noqa: F401  (defines the classes that a checkpoint can name)
from karc_lightning.models.stored import Source, StoredModel


def load_model(path: Source) -> Any:
    """The model in a checkpoint, whatever its class, on the CPU. Nothing in the file is executed.

    Examples:
        >>> from karc_lightning import KARC
        >>> KARC(delays=3).fit([float(t % 7) for t in range(50)]).save("model.ckpt")
        >>> load_model("model.ckpt").history_length
        3
    """
    return StoredModel.load_from_checkpoint(path)
