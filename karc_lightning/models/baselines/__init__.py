"""The models that KARC is compared with."""
