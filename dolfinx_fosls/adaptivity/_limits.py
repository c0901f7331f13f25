"""What ends a run short of its tolerance: the budget of unknowns and double precision."""

import numpy as np

from dolfinx_fosls._parallel import any_rank
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.mesh._prolongation import Prolongation
from dolfinx_fosls.mesh._rules import edges
from dolfinx_fosls.solvers import Solution
from dolfinx_fosls.solvers.solution import Estimator

# The matrix adds length^2 |div sigma|^2, of order (length / h)^2, to |sigma|^2, of order 1.
# Rounding shows in the indicators from about this h / length, times the degree squared.
_SMALLEST_CELL = 1e-7
# Contrast in a coefficient brings that limit closer; below this h / length it is suspected.
_TINY_CELL = 1e-4
# Relative to a cell's coordinates, which round its shape in the fifth digit there.
_SMALLEST_OFFSET = 1e-11


def too_small(solution: Solution, cells: np.ndarray, bisections: int) -> np.ndarray:
    """Whether bisecting each of `cells` would leave the range where a solve can be trusted."""
    domain, problem = solution.domain, solution.problem
    length = np.ptp(domain.bounding_box, axis=0).max()
    if not problem.space_time:
        length = getattr(problem, "length", None) or length
    least = max(
        _SMALLEST_CELL * solution.degree**2 * length,
        _SMALLEST_OFFSET * np.abs(domain.bounding_box).max(),
    )
    return _diameters(domain, cells) * 0.5 ** (bisections / domain.dim) < least


def has_tiny_cells(domain: Domain) -> bool:
    """Whether the mesh is graded enough for rounding to explain a failed solve. Collective."""
    least = _TINY_CELL * np.ptp(domain.bounding_box, axis=0).max()
    return any_rank(domain.comm, np.any(_diameters(domain, domain.cells()) < least))


def is_noise(solution: Solution, previous: Solution) -> bool:
    """Whether rounding has left `solution` worse than the guess it started from. Collective.

    An estimate may also rise because the finer mesh sees more of the data. The guess's own
    functional on that mesh tells the two apart: no minimiser exceeds it.
    """
    if solution.estimate <= previous.estimate or not has_tiny_cells(solution.domain):
        return False
    guess = solution.problem.discretize(solution.domain, solution.degree)
    prolongation = Prolongation(previous.domain.mesh, solution.domain.mesh)
    for name, function in guess.functions.items():
        prolongation(previous[name], function)
    guess.impose_constraints()
    return solution.estimate**2 > (1 + 1e-8) * sum(Estimator(guess).squares()[1])


def _diameters(domain: Domain, cells: np.ndarray) -> np.ndarray:
    geometry = domain.mesh.geometry
    corners = [geometry.x.take(corner, axis=0) for corner in geometry.dofmaps[0][cells].T]
    squared = np.zeros(len(cells))
    for i, j in edges(domain.dim):
        edge = corners[i] - corners[j]
        squared = np.maximum(squared, np.einsum("ij,ij->i", edge, edge))
    return np.sqrt(squared)


def fewest_dofs(solution: Solution, num_cells: int) -> float:
    """A lower bound for the unknowns on any refinement with so many cells.

    A new cell brings at least (d + 1) / 2 facets; Euler's formula then bounds the vertices in
    2D and the edges in 3D.
    """
    gains = [0.5, 1.5, 1] if solution.domain.dim == 2 else [0, 1, 2, 1]
    per_cell = sum(
        gain * dofs[0]
        for function in solution.fields.values()
        for gain, dofs in zip(gains, function.ufl_element().num_entity_dofs, strict=True)
    )
    return float(solution.num_dofs + per_cell * (num_cells - solution.domain.num_cells))
