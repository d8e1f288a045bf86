"""`karc bench navier_stokes`: the hybrid against its parts and baselines."""

ROWS = {
    "persistence": "Persistence",
    "karc_staged": "KARC alone, one step a frame",
    "karc": "KARC alone",
    "hybrid": "KARC + FNO-2D",
    "fno2d": "FNO-2D",
    "ablation": "Hybrid without coarse input",
    "fno3d": "FNO-3D",
}
CONFIGS = {"smoke": "navier_stokes_smoke", "cpu": "navier_stokes_cpu", "paper": "navier_stokes"}
