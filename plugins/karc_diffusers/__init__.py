"""Faster diffusers sampling: run the model on a few steps, and forecast what it would give on the others."""

from karc_diffusers._calibrate import calibrate
from karc_diffusers._enable import KARCCallback, KARCHandle, enable_karc
from karc_diffusers._profile import Profile
from karc_diffusers._report import Report

__all__ = ["KARCCallback", "KARCHandle", "Profile", "Report", "calibrate", "enable_karc"]
