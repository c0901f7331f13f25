"""From a level's indicators to the next mesh, within the limits of precision and size."""

import math
from contextlib import nullcontext

from mpi4py import MPI

import dolfinx
import numpy as np

from dolfinx_fosls.adaptivity.limits import fewest_dofs, too_small
from dolfinx_fosls.adaptivity.marking import Doerfler, Maximum, cell_values
from dolfinx_fosls.adaptivity.options import DeadEnd, Options
from dolfinx_fosls.adaptivity.steps import Step
from dolfinx_fosls.common.parallel import any_rank, collective_errors
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.mesh.bisection.refinement import bisected, descendant, owned_mask
from dolfinx_fosls.solvers import Solution


def indicators_for(step: Step, options: Options) -> dolfinx.fem.Function:
    """The cells' shares of the figure that the run is to reduce."""
    if step.measured:
        return step.measured.indicators
    solution = step.solution
    if options.accuracy and solution.error_indicators is not None:
        return solution.error_indicators
    return solution.indicators if solution.audit.indicators is None else solution.audit.indicators


def mark(solution: Solution, indicators: dolfinx.fem.Function, options: Options) -> np.ndarray:
    """The owned cells to refine. Raises `DeadEnd` if there are none that would help."""
    domain, comm = solution.domain, solution.domain.comm
    # The built-in strategies communicate, which a block that collects errors must not.
    built_in = isinstance(options.marking, Doerfler | Maximum)
    with nullcontext() if built_in else collective_errors(comm, "marking"):
        marked = np.flatnonzero(owned_mask(domain, options.marking(indicators)))
    if not any_rank(comm, len(marked)):
        raise DeadEnd("nothing_marked")

    # Cells at the limit stay as they are, until they hold most of what is marked.
    frozen = too_small(solution, marked, options.bisections)
    values = cell_values(indicators)[marked]
    squares = (values / (comm.allreduce(values.max(initial=0), MPI.MAX) or 1)) ** 2
    mostly_frozen = comm.allreduce(squares[frozen].sum()) > comm.allreduce(squares[~frozen].sum())
    if mostly_frozen or not any_rank(comm, (~frozen).any()):
        raise DeadEnd("precision")
    return marked[~frozen]


def refine_within_budget(solution: Solution, marked: np.ndarray, options: Options) -> Domain:
    """The next mesh. Raises `DeadEnd` if it would exceed `max_dofs`."""
    domain, comm = solution.domain, solution.domain.comm

    def require_room(num_dofs: float) -> None:
        if num_dofs > (options.max_dofs or math.inf):
            raise DeadEnd("max_dofs")

    # The mesh that breaks the budget is the largest of all, so give up on it early if possible.
    added = comm.allreduce(len(marked)) * (2**options.bisections - 1)
    require_room(fewest_dofs(solution, domain.num_cells + added))
    patch = bisected(domain, marked, options.bisections)
    require_room(fewest_dofs(solution, comm.allreduce(len(patch.cells))))
    finer = descendant(domain, patch)
    require_room(solution.problem.count_dofs(finer, solution.degree))
    return finer
