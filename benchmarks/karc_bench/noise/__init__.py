"""Noisy chaos: self-tuned KARC against a filter on the true equations and a tuned ESN."""
