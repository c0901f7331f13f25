"""Each cell's weighted residuals at its quadrature points, as a matrix on its dofs."""

from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import basix
import numpy as np
import ufl

from dolfinx_fosls.problems.forms.compiler import compile_expression
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.problems.forms.residuals import Residual, linear_parts
from dolfinx_fosls.problems.forms.symbolic import Expr, polynomial_degree

_NEGLIGIBLE = 32 * np.finfo(np.float64).eps


@dataclass(frozen=True)
class _Group:
    """Residuals that share a quadrature rule and their entities, one component after the other.

    Attributes:
        weights: The rule's, on the reference cell or facet.
        counts: How often each owned cell, or each of its facets, is integrated over.
        parts: Compiled expressions, with the columns that each fills.
    """

    weights: np.ndarray
    counts: np.ndarray
    components: int
    parts: list[tuple[slice | int, Any]]

    @property
    def num_rows(self) -> int:
        return self.counts.shape[1] * len(self.weights) * self.components


class Tabulation:
    """Matrices B_K with eta_K^2 = |B_K (x_K, 1)|^2, for a change x of the current functions.

    Creating it is collective.

    Attributes:
        dofs: For each owned cell, the places of x_K in the fields' local arrays, concatenated.
        shape: Of all B_K together.
    """

    def __init__(self, discretization: Discretization) -> None:
        mesh = self._mesh = discretization.mesh
        mesh.topology.create_entity_permutations()
        owned = mesh.topology.index_map(mesh.topology.dim).size_local
        self._columns, dofs, size, width = {}, [], 0, 0
        for name, function in discretization.functions.items():
            dofmap = function.function_space.dofmap
            unrolled = dofmap.bs * dofmap.list[:owned].repeat(dofmap.bs, axis=1)
            dofs.append(size + unrolled + np.arange(unrolled.shape[1]) % dofmap.bs)
            self._columns[name] = slice(width, width + unrolled.shape[1])
            size, width = size + len(function.x.array), width + unrolled.shape[1]
        self.dofs = np.hstack(dofs)
        self._groups = [
            self._group(discretization, residuals) for residuals in _alike(discretization.residuals)
        ]
        self.shape = (owned, sum(group.num_rows for group in self._groups), width + 1)

    def blocks(self, cells: slice = slice(None)) -> np.ndarray:
        """B_K for some owned cells, (cells, rows, dofs + 1). Not collective."""
        numbers = np.arange(*cells.indices(self.shape[0]), dtype=np.int32)
        pieces = []
        for group in self._groups:
            counts = group.counts[cells]
            values = np.zeros((*counts.shape, len(group.weights), group.components, self.shape[2]))
            cell, side = np.nonzero(counts)
            if len(cell):
                entities = numbers[cell]
                if counts.shape[1] > 1:
                    entities = np.column_stack([entities, side]).astype(np.int32)
                for columns, expression in group.parts:
                    values[cell, side, :, :, columns] = expression.eval(self._mesh, entities)
                sizes = counts[cell, side] * determinants(self._mesh, entities)
                values[cell, side] *= np.sqrt(np.outer(sizes, group.weights))[..., None, None]
            pieces.append(values.reshape(len(numbers), group.num_rows, self.shape[2]))
        return np.concatenate(pieces, axis=1)

    def _group(self, discretization: Discretization, residuals: list[Residual]) -> _Group:
        mesh, first, dim = self._mesh, residuals[0], discretization.domain.dim
        on_cells = first.kind == "cell"
        degree = max(residual.quadrature_degree for residual in residuals)
        points, weights = positive_rule(dim if on_cells else dim - 1, degree)
        stacked = ufl.as_vector([entry for r in residuals for entry in components(r.expression)])
        whole = replace(first, stated=stacked, given_degree=degree)
        parts: list[tuple[slice | int, Expr]] = [
            (self._columns[name], part)
            for name, part in linear_parts(whole, discretization.functions, 0).items()
        ]
        parts.append((-1, stacked))

        counts = np.zeros((len(self.dofs), 1 if on_cells else dim + 1))
        if on_cells:
            cells = np.arange(len(counts)) if first.entities is None else first.entities
            np.add.at(counts[:, 0], cells[cells < len(counts)], 1)
        else:
            sides = _boundary(discretization) if first.entities is None else first.entities
            np.add.at(counts, tuple(sides.reshape(-1, 2).T), 1)
        compiled = [(columns, compile_expression(mesh, part, points)) for columns, part in parts]
        return _Group(weights, counts, stacked.ufl_shape[0], compiled)


def components(expression: Expr) -> list[Expr]:
    """The scalar entries of an expression, row by row."""
    shape = expression.ufl_shape
    return [expression[index] for index in np.ndindex(shape)] if shape else [expression]


def positive_rule(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Basix's first rule from `degree` on whose weights have square roots."""
    cell = basix.CellType[("interval", "triangle", "tetrahedron")[dim - 1]]
    rules = (basix.make_quadrature(cell, higher) for higher in count(degree))
    return next((np.array(x), np.array(w)) for x, w in rules if np.min(w) > 0)


def compress(blocks: np.ndarray) -> np.ndarray:
    """Upper triangular T_K with |T_K x| = |B_K x|, and as many non-zero rows as B_K has rank.

    Only orthogonal transformations are used, so the result is as accurate as the blocks.
    """
    num_cells, _, width = blocks.shape
    result = np.zeros((num_cells, width, width))
    blocks = blocks[:, blocks.any(axis=(0, 2))]
    if not blocks.size:
        return result
    rest = np.linalg.qr(blocks, mode="r")
    floors = _NEGLIGIBLE * np.linalg.norm(rest, axis=1)
    # LAPACK spends a row on every column; Gram-Schmidt can pass over the dependent ones.
    for j in range(width):
        active = rest[:, : j + 1, j:]
        length = np.linalg.norm(active[:, :, 0], axis=1)
        direction = active[:, :, 0] / np.where(length > floors[:, j], length, np.inf)[:, None]
        result[:, j, j:] = np.einsum("cr,crk->ck", direction, active)
        active -= direction[:, :, None] * result[:, None, j, j:]
    result[abs(result) <= floors[:, None]] = 0
    return result


def _alike(residuals: list[Residual]) -> list[list[Residual]]:
    """Sort residuals into groups that one rule serves, since each group costs compilations."""
    groups: dict[tuple, list[Residual]] = {}
    for residual in residuals:
        degree = polynomial_degree(residual.expression)
        exact = degree is not None and 2 * degree <= residual.quadrature_degree
        rule = None if exact else residual.quadrature_degree
        where = None if residual.entities is None else residual.number
        groups.setdefault((residual.kind, where, rule), []).append(residual)
    return list(groups.values())


def _boundary(discretization: Discretization) -> np.ndarray:
    domain = discretization.domain
    return domain.ds(lambda x: np.ones(x.shape[1], dtype=bool)).subdomain_data()[0][1]


def determinants(mesh: Any, entities: np.ndarray) -> np.ndarray:
    """The size of cells, or of (cell, facet) pairs, relative to the reference simplex."""
    geometry, dim = mesh.geometry, mesh.geometry.dim
    if entities.ndim == 1:
        corners = geometry.x[geometry.dofmaps[0][entities], :dim]
        return abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    others = np.array([np.delete(np.arange(dim + 1), opposite) for opposite in range(dim + 1)])
    corners = geometry.x[geometry.dofmaps[0][entities[:, :1], others[entities[:, 1]]]]
    edges = corners[:, 1:] - corners[:, :1]
    return np.linalg.norm(edges[:, 0] if dim == 2 else np.cross(edges[:, 0], edges[:, 1]), axis=1)
