"""The parts of `karc forecast`."""
