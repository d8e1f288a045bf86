"""Every experiment: `karc bench` runs the main ones, and `python -m karc_bench.NAME` the others."""
