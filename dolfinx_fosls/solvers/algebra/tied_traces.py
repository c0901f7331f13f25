"""The hybridised equations where degrees of freedom of the flux or of u are tied.

A tied block of the flux gets a trace for each of its values, of which only the held combinations
are unknowns. Traces stand for multipliers less the trace of u, so the other combinations equal
minus that. It vanishes on a slanted plane, but not beside a support, where u and the flux are
both free.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_fosls.problems.boundary.ties import Ties
from dolfinx_fosls.solvers.algebra.petsc import Owner
from dolfinx_fosls.solvers.algebra.restriction import Restriction, restrict
from dolfinx_fosls.solvers.equations import Equations


class TiedTraces:
    """Changes nothing if there are no ties. All is collective.

    Args:
        equations: With conjugate fields.
        has_trace: The owned values of the flux that have a trace.
        trace: The matrix from u to its traces, which this uses up.
        own: Takes the matrices.

    Attributes:
        trace: Between what the ties leave free.
    """

    def __init__(self, equations: Equations, has_trace: np.ndarray, trace: Any, own: Owner) -> None:
        assert equations.lagrangian.conjugates is not None
        flux, self._potential = equations.lagrangian.conjugates
        self._of_fields = equations.ties
        self._of_traces: Restriction | None = None
        self._following: Any = None
        if tied := equations.ties.get(flux):
            ties, identity = tied.ties, np.eye(tied.ties.dofs.shape[1])
            dual = Ties(np.searchsorted(has_trace, ties.dofs), identity - ties.held, ties.values)
            self._of_traces = Restriction(dual, len(has_trace), equations.comm, own)
        trace = own(restrict(trace, None, equations.ties.get(self._potential)))
        if self._of_traces and equations.lagrangian.essential[flux].reactions:
            self._following = own(self._of_traces.held.matMult(trace))
            self._following.scale(-1.0)
            self._vectors = tuple(map(own, self._following.createVecs()))
        self.trace = own(restrict(trace, self._of_traces, None))

    def restrict(
        self, own_block: Any, with_traces: dict[str, Any], blocks: dict[tuple[str, str], Any]
    ) -> Any:
        """The traces' own block; the two tables of further blocks change in place."""
        if following := self._following:
            u, temporary = self._potential, Owner()
            back = temporary(following.transpose(PETSc.Mat()))
            mirrored = temporary(temporary(back.matMult(with_traces[u])).transpose(PETSc.Mat()))
            with_traces[u].axpy(1.0, temporary(own_block.matMult(following)))
            blocks[u, u].axpy(1.0, mirrored)
            for name, block in with_traces.items():
                blocks[u, name].axpy(1.0, temporary(back.matMult(block)))
            temporary.destroy()
        ties = self._of_fields
        for name, block in with_traces.items():
            with_traces[name] = restrict(block, self._of_traces, ties.get(name))
        for (row, column), block in blocks.items():
            blocks[row, column] = restrict(block, ties.get(row), ties.get(column), row == column)
        return restrict(own_block, self._of_traces, self._of_traces, is_diagonal=True)

    def condense(self, u_load: np.ndarray, traces_load: np.ndarray) -> None:
        """Change the loads in place."""
        if self._following:
            u, traces = self._vectors
            traces.array_w[:] = traces_load
            self._following.multTranspose(traces, u)
            u_load += u.array_r
        if self._of_traces:
            self._of_traces.remove_from(traces_load)

    def expand(self, u_values: np.ndarray, unknown_traces: np.ndarray) -> np.ndarray:
        """All traces."""
        if not self._of_traces:
            return unknown_traces
        result = unknown_traces.copy()
        self._of_traces.remove_from(result)
        if self._following:
            u, traces = self._vectors
            u.array_w[:] = u_values
            self._following.mult(u, traces)
            result += traces.array_r
        return result
