"""`karc bench dysts`: the self-tuning search against its peers on many chaotic systems."""

TITLES = {"karc": "KARC", "esn": "ESN", "nvar": "NVAR", "copy": "copying", "nvar_all_degrees": "NVAR, all degrees"}
