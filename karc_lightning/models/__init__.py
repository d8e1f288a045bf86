"""Forecasters as LightningModules."""
