"""`karc bench dysts`: the self-tuning search against its peers on many chaotic systems."""
