"""KARC as an sktime forecaster."""
