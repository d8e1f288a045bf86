"""`karc bench diffusion`: image quality at a given number of full steps."""

GROUPS = ("plain", "paper", "blends", "default", "passes", "calibrated", "taylorseer", "firstblock")
CALIBRATION_PROMPTS = [
    "a lighthouse on a cliff at dusk, photograph",
    "portrait of an elderly fisherman in a wool hat",
    "a bowl of ramen seen from above",
    "a watercolour of a fox asleep in the snow",
    "a crowded night market with neon signs",
    "an isometric drawing of a small library",
    "a chalkboard that reads OPEN TODAY",
    "macro photograph of frost on a leaf",
]
