"""Basix elements as polynomial tables, and their bases on cells with sorted vertices.

DOLFINx orients shape functions by global vertex numbers, which change with the number of ranks.
Networks orient them by the vertices' coordinates instead, and then need no DOF transformations.
"""

from functools import cache
from typing import Any

import basix
import numpy as np

from dolfinx_fosls.common.monomials import tabulate
from dolfinx_fosls.errors import UnsupportedError
from dolfinx_fosls.nn.fe.spaces import Element

_MAPPINGS = {
    basix.MapType.identity: "identity",
    basix.MapType.covariantPiola: "covariant",
    basix.MapType.contravariantPiola: "contravariant",
}
_NAMES = {"N1E": "N1curl", "N2E": "N2curl"}
_SUPPORTED = "Lagrange, DG, N1curl, N2curl, RT and BDM are"


class Primitive:
    """An element that is neither blocked nor mixed."""

    def __init__(self, ufl_element: Any) -> None:
        family = _NAMES.get(ufl_element.family_name, ufl_element.family_name)
        refusal = UnsupportedError(f"the element {family} is not supported; {_SUPPORTED}")
        if ufl_element.is_quadrature or getattr(ufl_element, "is_real", False):
            raise refusal
        given = ufl_element.basix_element
        smooth = given.polyset_type == basix.PolysetType.standard
        if not smooth or given.map_type not in _MAPPINGS or given.interpolation_nderivs:
            raise refusal
        self.basix = _in_double_precision(given)
        self.vertices = basix.geometry(given.cell_type)
        degree, mapping = given.embedded_superdegree, _MAPPINGS[given.map_type]
        if mapping == "identity" and given.value_size > 1:
            raise refusal
        lattice = (basix.LatticeType.gll, True, basix.LatticeSimplexMethod.warp)
        points = basix.create_lattice(given.cell_type, degree + 1, *lattice)
        self.barycentric = np.column_stack([1 - points.sum(axis=1), points])
        self.values = self.basix.tabulate(0, points)[0]
        table = _solve(tabulate(self.barycentric, degree), self.values.reshape(len(points), -1))

        entities = np.empty(given.dim, dtype=np.int64)
        for simplices, dofs in zip(basix.topology(given.cell_type), given.entity_dofs, strict=True):
            for vertices, owned in zip(simplices, dofs, strict=True):
                entities[owned] = sum(1 << vertex for vertex in vertices)
        if given.discontinuous:
            family = "DG" if family == "P" else f"discontinuous {family}"
        table = np.ascontiguousarray(table.T.reshape(given.dim, given.value_size, -1))
        self.element = Element(f"{family}{given.degree}", degree, mapping, table, entities)
        self.needs_cell_info = not given.dof_transformations_are_permutations
        self._reorderings: dict[tuple[int, ...], np.ndarray] = {}

    def to_sorted(self, order: tuple[int, ...], cell_info: int) -> np.ndarray:
        """The matrix from a cell's DOLFINx dofs to its dofs with the vertices taken in `order`."""
        if order not in self._reorderings:
            self._reorderings[order] = self._reorder(order)
        if not self.needs_cell_info:
            return self._reorderings[order]
        transformation = np.eye(self.basix.dim)
        self.basix.T_apply(transformation.reshape(-1), self.basix.dim, cell_info)
        return tidy(self._reorderings[order] @ transformation.T)

    def _reorder(self, order: tuple[int, ...]) -> np.ndarray:
        corners = self.vertices[list(order)]
        values = self.basix.tabulate(0, self.barycentric @ corners)[0]
        jacobian = (corners[1:] - corners[0]).T
        if self.element.mapping == "covariant":
            values = values @ jacobian
        elif self.element.mapping == "contravariant":
            values = values @ np.linalg.inv(jacobian).T * np.linalg.det(jacobian)
        own, moved = (
            v.transpose(0, 2, 1).reshape(-1, self.basix.dim) for v in (self.values, values)
        )
        matrix = _solve(own, moved)
        owners = self.element.entities
        renamed = np.sum([((owners >> new) & 1) << old for new, old in enumerate(order)], axis=0)
        matrix[renamed[:, None] != owners] = 0
        if abs(own @ matrix - moved).max() > 1e-9 * abs(moved).max():
            raise UnsupportedError(
                f"the element {self.element.name} depends on the order of a cell's vertices "
                f"and is not supported; {_SUPPORTED}"
            )
        return matrix


@cache
def primitive(ufl_element: Any) -> Primitive:
    """The one `Primitive` of an element."""
    return Primitive(ufl_element)


def tidy(matrix: np.ndarray) -> np.ndarray:
    """Restore the integers, zeros above all, that rounding has blurred."""
    nearest = np.rint(matrix) + 0.0
    return np.where(abs(matrix - nearest) < 1e-13, nearest, matrix)


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    inverse = np.linalg.pinv(matrix)
    solution = inverse @ right
    return tidy(solution + inverse @ (right - matrix @ solution))


def _in_double_precision(element: Any) -> Any:
    if element.dtype == np.float64:
        return element
    if element.family == basix.ElementFamily.custom:
        raise UnsupportedError("custom and enriched elements are supported in float64 only")
    variants = (element.lagrange_variant, element.dpc_variant, element.discontinuous)
    return basix.create_element(element.family, element.cell_type, element.degree, *variants)
