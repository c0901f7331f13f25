"""The range of a coefficient."""

from mpi4py import MPI

import numpy as np

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import InputError


def extremes(comm: MPI.Comm, values: np.ndarray, name: str) -> tuple[float, float]:
    """The lowest and highest of scalars, or eigenvalues of symmetric matrices. Collective."""
    if any_rank(comm, not np.isfinite(values).all()):
        raise InputError(f"{name} has NaN or infinite values")
    if values.ndim > 1:
        skew = np.abs(values - values.swapaxes(-1, -2)).max(axis=(-1, -2), initial=0)
        scale = np.abs(values).max(axis=(-1, -2), initial=0)
        if any_rank(comm, (skew > 1e-12 * scale).any()):
            raise InputError(f"{name} must be a symmetric matrix")
        values = np.linalg.eigvalsh(values)
    low = comm.allreduce(float(values.min(initial=np.inf)), op=MPI.MIN)
    high = comm.allreduce(float(values.max(initial=-np.inf)), op=MPI.MAX)
    return low, high
