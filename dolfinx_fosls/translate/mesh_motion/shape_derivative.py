"""The minimal functional as a function of the mesh's vertices, and its shape derivative."""

from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import InputError, MeshError, UnsupportedError
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.mesh.domain import cell_facets, to_patch, with_cells
from dolfinx_fosls.mesh.functions import function_space
from dolfinx_fosls.nn.fe.simplices import rank_rows
from dolfinx_fosls.problems import H1, Problem
from dolfinx_fosls.problems.boundary.conditions import locate
from dolfinx_fosls.problems.data.context import is_constant, is_zero_number
from dolfinx_fosls.problems.forms.compiler import compile_forms
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.solvers.minimiser import minimise
from dolfinx_fosls.translate.mesh_motion.directions import admissible_directions


class VertexFunctional:
    """A problem's minimum on a private copy of a domain, whose vertices move. All collective.

    Attributes:
        points: All vertices where they start, by their global numbers.
        cells: All cells, as rows of `points`.
        directions: The admissible displacements; see `admissible_directions`.
    """

    def __init__(self, problem: Problem, domain: Domain, degree: int) -> None:
        self.problem, self.degree, self.comm = problem, degree, domain.comm
        # The derivative below needs a minimum that no constraint holds.
        problem = self._plain = problem.in_form(False, insist=True)
        self._original, self._patch = domain, to_patch(domain)
        self._patch.data["original"] = np.array(
            domain.mesh.topology.original_cell_index[: len(self._patch.cells)]
        )
        geometry = domain.mesh.geometry
        self.points = self._whole(geometry.x[: geometry.index_map().size_local, : domain.dim])
        self.cells = self._whole(self._patch.ids[self._patch.cells])

        self._domain = self.domain(self.points)
        mesh = self._domain.mesh
        self._numbers = np.zeros(len(mesh.geometry.x), dtype=np.int64)
        self._numbers[mesh.geometry.dofmaps[0]] = self._patch.ids[self._patch.cells]
        # On the given domain first, so that ordinary mistakes are reported as such.
        if problem.discretize(domain, degree).formulation.conservative:
            raise UnsupportedError("the vertices cannot be trained for a System with constraints")
        try:
            self._last = problem.discretize(self._domain, degree)
        except InputError as error:
            raise UnsupportedError(
                "the problem's data is tied to the mesh, so its vertices cannot move: give "
                f"Functions as callables or by region instead ({error})"
            ) from error
        self._labels = _labels(self._last, self._patch.data)
        regions, sides, held = map(self._whole, self._labels)
        region = np.unique(regions, axis=0, return_inverse=True)[1].ravel()
        side = rank_rows(np.vstack([sides.reshape(-1, sides.shape[2]), 0 * sides[0, :1]]))[:-1]
        pinned = self._whole(self._patch.grouped_corners())
        self.directions = admissible_directions(self.points, self.cells, region, side, held, pinned)
        self._shifts = function_space(mesh, ("Lagrange", 1, (domain.dim,)))

    def domain(self, points: np.ndarray) -> Domain:
        """A new Domain with the same cells and tags, and these vertices."""
        return with_cells(self._original, replace(self._patch, points=points[self._patch.ids]))

    def solve(self, points: np.ndarray) -> np.ndarray:
        """Minimise the functional with these vertices, and return its part in each cell.

        Raises:
            MeshError: A marker function selects other cells or facets there.
        """
        self._domain.mesh.geometry.x[:, : points.shape[1]] = points[self._numbers]
        discretization = self._plain.discretize(self._domain, self.degree)
        pairs = zip(self._labels, _labels(discretization, self._patch.data), strict=True)
        if any_rank(self.comm, not all(np.array_equal(*pair) for pair in pairs)):
            raise MeshError("with these vertices a marker selects other cells or facets")
        for name, function in discretization.functions.items():
            function.x.array[:] = self._last.functions[name].x.array
        discretization.impose_essential()
        discretization.formulation = replace(discretization.formulation, error=None)
        squares = minimise(discretization)[0].squares
        self._last = discretization
        return self._whole(squares)

    def gradient(self) -> np.ndarray:
        """The derivative of the last minimum by the vertices.

        The functional is stationary in the coefficients, so their change does not count.
        """
        mesh, space = self._domain.mesh, self._shifts
        shift, forms = ufl.TestFunction(space), []
        for square in self._last.squared_residuals():
            forms.append(ufl.derivative(square, ufl.SpatialCoordinate(mesh), shift))
            # UFL lets Functions travel with the mesh, but sampled data stays where it is.
            forms += [
                ufl.derivative(square, data, ufl.dot(ufl.grad(data), shift))
                for data in _data(self._last, square)
                if not data.is_cellwise_constant()
            ]
        local = np.zeros(self._numbers.size * mesh.geometry.dim)
        for form in compile_forms(mesh, forms):
            fem.assemble_vector(local, form)
        result = np.zeros_like(self.points)
        vertices = self._numbers[mesh.geometry.dofmaps[0]]
        result[vertices] = local.reshape(-1, mesh.geometry.dim)[space.dofmap.list]
        return self.comm.allreduce(result)

    def _whole(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate(self.comm.allgather(rows))


def _data(discretization: Discretization, expression: Any) -> list[fem.Function]:
    unknowns = {function.count() for function in discretization.functions.values()}
    return [f for f in extract_coefficients(expression) if f.count() not in unknowns]


def _labels(
    discretization: Discretization, tags: dict[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What tells the cells apart, what their facets, and which of the facets must not move."""
    domain = discretization.domain
    facets = cell_facets(domain.mesh)
    count = len(facets)
    regions = [tags.get("cell_values", np.zeros(count))]
    sides: list[np.ndarray] = [np.zeros(facets.shape, dtype=np.int64)]
    held = np.zeros(facets.shape, dtype=bool)
    if domain.facet_tags is not None:
        tagged = np.isin(facets, domain.facet_tags.indices)
        sides.append(tagged * (tags["facet_values"].astype(np.int64) + 2**32))
    for residual in discretization.residuals:
        if residual.entities is not None and residual.kind == "cell":
            regions.append(np.bincount(residual.entities, minlength=count))
        elif residual.entities is not None:
            sides.append(np.zeros(facets.shape, dtype=np.int64))
            sides[-1][tuple(residual.entities.reshape(-1, 2).T)] = 1
        for data in _data(discretization, residual.expression):
            if data.is_cellwise_constant():
                dofmap = data.function_space.dofmap
                regions.append(data.x.array.reshape(-1, dofmap.bs)[dofmap.list[:, 0]])
    for field in discretization.formulation.fields.values():
        for condition in locate(field.bcs, domain, domain.facets()):
            sides.append(np.isin(facets, condition.on.indices))
            # The functional does not see how well the mesh interpolates essential values.
            uniform = isinstance(field, H1) and is_constant(condition.value)
            if not (uniform or is_zero_number(condition.value)):
                held |= sides[-1]
    return np.column_stack(regions), np.stack(sides, axis=2), held
