"""The former place of `read_checkpoint`."""

from karc_lightning.models.stored import read_checkpoint as read_checkpoint
