"""What ends a run short of its tolerance: the budget of unknowns and double precision."""

import numpy as np

from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.mesh.bisection.rules import edges
from dolfinx_fosls.solvers import Solution

# The matrix adds length^2 |div sigma|^2, of order (length / h)^2, to |sigma|^2, of order 1.
# Rounding shows in the indicators from about this h / length, times the degree squared.
_SMALLEST_CELL = 1e-7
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
