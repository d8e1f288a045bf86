"""Fourth-order exponential time differencing (Cox and Matthews) for `u_t = L u + D u²`.

`L` and `D` act on a periodic grid, so each is one multiplier per wavenumber.
"""

import numpy as np
from scipy.linalg import circulant, expm

Multipliers = tuple[np.ndarray, ...]


def multipliers(linear: np.ndarray, quadratic: np.ndarray, step: float) -> Multipliers:
    """The six weights of one `step`, from the multipliers `(wavenumbers,)` of `L` and of `D`.

    They are the decay over half a step and a whole one, and the weights of a square, which include `D`: within a stage,
    and for the first, the two middle and the last stages' squares in the result.
    """
    half_decay, half_phi1, _, _ = _phi_functions(step * linear / 2)
    decay, phi1, phi2, phi3 = _phi_functions(step * linear)
    of_squares = (half_phi1 / 2, phi1 - 3 * phi2 + 4 * phi3, 2 * phi2 - 4 * phi3, 4 * phi3 - phi2)
    return half_decay, decay, *(step * quadratic * weight for weight in of_squares)


def integrate_spectral(state: np.ndarray, weights: Multipliers, *, frames: int, substeps: int) -> np.ndarray:
    """The frames `(frames, points)` after `state` `(points,)`, `substeps` steps apart, by FFTs."""
    points = len(state)
    half_decay, decay, stage, first, middle, last = (part.astype(complex) for part in weights)
    spectrum = np.fft.rfft(state)

    def square(modes: np.ndarray) -> np.ndarray:
        return np.fft.rfft(np.square(np.fft.irfft(modes, points)))

    run = np.empty((frames, points))
    for frame in range(frames):
        for _ in range(substeps):
            halfway = half_decay * spectrum
            u_squared = square(spectrum)
            a = halfway + stage * u_squared
            a_squared = square(a)
            b_squared = square(halfway + stage * a_squared)
            c_squared = square(half_decay * a + stage * (2 * b_squared - u_squared))
            spectrum = decay * spectrum + first * u_squared + middle * (a_squared + b_squared) + last * c_squared
        run[frame] = np.fft.irfft(spectrum, points)
    return run


def integrate_dense(state: np.ndarray, weights: Multipliers, *, frames: int, substeps: int) -> np.ndarray:
    """The same on the grid itself: each stage is one matrix times `[u, u², a², b², c²]`."""
    points = len(state)
    half_decay, decay, stage, first, middle, last = weights

    def matrix(*parts: np.ndarray) -> np.ndarray:
        return np.hstack([circulant(np.fft.irfft(part, points)) for part in parts])

    unused = np.zeros_like(decay)
    matrices = [
        matrix(half_decay, stage),
        matrix(half_decay, unused, stage),
        matrix(decay, (half_decay - 1) * stage, unused, 2 * stage),
        matrix(decay, first, middle, middle, last),
    ]
    terms, field = np.empty((5, points)), np.array(state)
    stages = [(terms[i + 1], each.dot, terms[: i + 2].ravel()) for i, each in enumerate(matrices)]
    run = np.empty((frames, points))
    for frame in range(frames):
        for _ in range(substeps):
            terms[0] = field
            for squared, multiply, known_terms in stages:
                np.square(field, squared)
                multiply(known_terms, field)
        run[frame] = field
    return run


def _phi_functions(z: np.ndarray) -> np.ndarray:
    """`exp(z)` and `φ1..φ3(z)`, `(4, len(z))`, without the cancellation of their usual formulas."""
    augmented = np.tile(np.eye(4, k=1), (len(z), 1, 1))
    augmented[:, 0, 0] = z
    return np.asarray(expm(augmented)[:, 0].T)
