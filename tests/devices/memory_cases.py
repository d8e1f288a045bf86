"""Fits that are large enough for their matrices to be most of their memory. Run alone, it measures the CPU's."""

import re
from pathlib import Path

import numpy as np

from karc_lightning import KARC

CASES = {
    "primal with lags": (lambda: KARC("chebyshev", 10, 8, 1, 1.0, solver="primal"), (2000, 60)),
    "primal with products": (lambda: KARC("chebyshev", 4, 2, 2, 1.0, solver="primal"), (1500, 10)),
    "qr": (lambda: KARC("chebyshev", 10, 4, 1, 1.0, solver="qr"), (1200, 60)),
    "dual": (lambda: KARC("chebyshev", 4, 4, 1, 1.0, solver="dual"), (3200, 60)),
    "periodic": (lambda: KARC("chebyshev", 6, 12, 1, 1.0, readout="periodic", solver="primal"), (300, 1024)),
}


def frames(shape):
    return np.random.default_rng(0).normal(size=shape)


def planned(model):
    method = model._method
    return method.problem(method.survey, method.design).peak_bytes(model.fitted_solver)


def resident(name):
    return 1024 * int(re.search(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


if __name__ == "__main__":
    import ctypes

    KARC(ridge=1.0).fit(frames((50, 2)))
    for name, (make, shape) in CASES.items():
        model = None
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        before, model = resident("VmRSS"), make().fit(frames(shape))
        print(name, planned(model) // 10**6, round(planned(model) / (resident("VmHWM") - before), 2))
