"""`karc bench navier_stokes`: the hybrid against its parts and baselines."""
