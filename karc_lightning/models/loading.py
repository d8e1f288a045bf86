"""Opening a checkpoint of any of the models."""

from typing import Any

from karc_lightning.models import baselines, blend, fno, karc  # noqa: F401  (defines the classes that a checkpoint can name)
from karc_lightning.models.checkpoint import Source
from karc_lightning.models.stored import StoredModel


def load_model(path: Source) -> Any:
    """The model in a checkpoint, whatever its class, on the CPU. Nothing in the file is executed."""
    return StoredModel.load_from_checkpoint(path)
