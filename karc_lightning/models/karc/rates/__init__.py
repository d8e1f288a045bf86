"""KARC for a field's rate of change: `base.py` has the fit and the rollout, and each other file a form of readout."""
