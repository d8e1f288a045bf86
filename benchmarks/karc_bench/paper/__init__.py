"""`karc bench`: the experiments of the paper."""
