"""Anderson acceleration of repeated corrections.

Rounding can ruin the matrix along a few modes, such as the level of a good conductor inside an
insulator. Corrections then get those modes wrong by fixed factors. The loads are still right, so
the corrections' history reveals the factors.
"""

from mpi4py import MPI

import numpy as np


class Acceleration:
    """Turns each correction into the step to take. Collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self._corrections: list[np.ndarray] = []
        self._steps: list[np.ndarray] = []

    def step(self, correction: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Combine the history so that the next correction is least in the norm with `weights`."""
        self._corrections.append(correction.copy())
        step = self._corrections[-1]
        if self._steps:
            changes = np.diff(self._corrections, axis=0)
            products = self.comm.allreduce((changes * weights) @ np.vstack([changes, step]).T)
            scales = np.sqrt(np.maximum(products.diagonal(), np.finfo(float).tiny))
            gram = products[:, :-1] / np.outer(scales, scales)
            shares = np.linalg.lstsq(gram, products[:, -1] / scales, rcond=1e-12)[0] / scales
            step = step - shares @ (changes + self._steps)
        self._steps.append(step)
        return step
