"""What the time-harmonic problems share: a mesh can be too coarse to show their waves at all."""

from mpi4py import MPI

import numpy as np

from dolfinx_fosls.problems.data.context import Context
from dolfinx_fosls.problems.forms.formulation import Findings

_FEWEST_NODES_PER_WAVELENGTH = 3


def review_waves(context: Context, wave_numbers: np.ndarray) -> Findings:
    """Object to cells that are too long for their largest wave numbers."""
    phases = wave_numbers * context.sizes.diameter
    phase = context.domain.comm.allreduce(float(phases.max(initial=0)), op=MPI.MAX)
    objection = None
    if _FEWEST_NODES_PER_WAVELENGTH * phase > 2 * np.pi * context.degree:
        objection = (
            f"the mesh has only {2 * np.pi / phase:.2g} cells per wavelength, too few for degree "
            f"{context.degree}, so the error may be far larger than the estimate; raise the "
            "degree or refine the mesh"
        )
    return Findings(may_hide_error=True, objection=objection)
