"""A slab's matrix as a sum of Kronecker products, a small matrix in time by a sparse one in space.

Each rank keeps the part of its own cells, over its degrees of freedom with their ghosts.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.sparse import csr_array

from dolfinx_fosls.marching.prisms.fields import Field
from dolfinx_fosls.marching.prisms.places import Places, scaled
from dolfinx_fosls.marching.prisms.residuals import Clock, Residual

type Part = tuple[Field, int]
"""A field and the order of its derivative in time."""


def spatial_matrices(residual: Residual, instant: int) -> Iterator[tuple[Part, Part, csr_array]]:
    """The products of a residual's parts at one point in time; each pair comes once."""

    def now(coefficient: np.ndarray | float) -> np.ndarray | float:
        return np.asarray(coefficient)[[instant]] if _changes(coefficient) else coefficient

    places, parts = residual.places, dict[Part, np.ndarray]()
    for term in residual.terms:
        values = scaled(now(term.coefficient), term.jet.shape_functions())
        key = (term.jet.field, term.order)
        parts[key] = parts[key] + values if key in parts else values
    weight = now(residual.weight) * np.sqrt(places.weights)
    for key, values in parts.items():
        values = scaled(weight, values)
        width, components, points, count = values.shape
        parts[key] = np.ascontiguousarray(values.reshape(width, components * points, count).T)
    ordered = sorted(parts, key=lambda part: (part[0].name, part[1]))
    for row, column in combinations_with_replacement(ordered, 2):
        local = parts[row].swapaxes(1, 2) @ parts[column]
        yield row, column, _assembled(local, row[0], column[0], places)


def _changes(coefficient: np.ndarray | float) -> bool:
    return np.ndim(coefficient) >= 4 and np.shape(coefficient)[0] > 1


def _assembled(local: np.ndarray, rows: Field, columns: Field, places: Places) -> csr_array:
    _, height, width = local.shape
    local = rows.oriented(columns.oriented(local.swapaxes(1, 2), places).swapaxes(1, 2), places)
    row, column = (field.space.dofmap.list[places.cells] for field in (rows, columns))
    indices = (np.repeat(row, width, axis=1).ravel(), np.tile(column, height).ravel())
    return csr_array((local.ravel(), indices), shape=(rows.size, columns.size))


def steady_matrix(residuals: Iterable[Residual], field: Field) -> csr_array:
    """That of residuals in one field which know no time."""
    matrices = (m for residual in residuals for _, _, m in spatial_matrices(residual, 0))
    return sum(matrices, csr_array((field.size, field.size)))


@dataclass(frozen=True)
class Product:
    """One Kronecker product, in the block of two fields."""

    row: Field
    column: Field
    in_time: np.ndarray
    in_space: csr_array


class SlabMatrix:
    """Acts on arrays with a row for each degree of freedom and a column for each unknown node.

    Attributes:
        rows: Those of each field.
        diagonals: What each residual adds to the diagonal on this rank.
    """

    def __init__(
        self, residuals: Sequence[Residual], fields: Mapping[str, Field], clock: Clock
    ) -> None:
        self.residuals, self.fields, self.clock = residuals, list(fields.values()), clock
        ends = np.cumsum([0, *(field.size for field in self.fields)])
        self.rows = {field: slice(*ends[i : i + 2]) for i, field in enumerate(self.fields)}
        self.comm = self.fields[0].domain.comm
        self._owned = np.concatenate([np.arange(f.size) < f.owned for f in self.fields])[:, None]
        sums: dict[tuple[Part, Part, int | None], csr_array] = {}

        def in_time(row: Part, column: Part, instant: int | None) -> np.ndarray:
            when = slice(None) if instant is None else [instant]
            tests = clock.unknown(*row)[when].T * clock.rule.weights[when]
            return tests @ clock.unknown(*column)[when]

        self.diagonals = np.zeros((len(residuals), ends[-1]))
        for residual, diagonal in zip(residuals, self.diagonals, strict=True):
            coefficients = [residual.weight, *(term.coefficient for term in residual.terms)]
            changes = any(map(_changes, coefficients))
            for instant in range(len(clock.rule.points)) if changes else [None]:
                for row, column, matrix in spatial_matrices(residual, instant or 0):
                    key = (row, column, instant)
                    sums[key] = sums[key] + matrix if key in sums else matrix
                    if row == column:
                        diagonal[self.rows[row[0]]] += np.trace(in_time(*key)) * matrix.diagonal()
        self.products = []
        for (row, column, instant), matrix in sums.items():
            factor = in_time(row, column, instant)
            self.products.append(Product(row[0], column[0], factor, matrix))
            if row != column:
                self.products.append(Product(column[0], row[0], factor.T, matrix.T))

    def block(self, row: Field, column: Field) -> list[Product]:
        """The products between two fields."""
        return [p for p in self.products if p.row is row and p.column is column]

    def times(self, row: Field, parts: Mapping[Field, np.ndarray]) -> np.ndarray:
        """One field's rows of the product with the columns of some fields. Collective."""
        total = np.zeros((row.size, self.clock.rule.degree))
        for column, values in parts.items():
            for product in self.block(row, column):
                total += (product.in_space @ values) @ product.in_time.T
        return row.summed(total) * row.free[:, None]

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        parts = {field: vector[rows] for field, rows in self.rows.items()}
        return np.concatenate([self.times(field, parts) for field in self.fields])

    def dots(self, many: Sequence[np.ndarray], one: np.ndarray) -> np.ndarray:
        """Inner products over all ranks."""
        one = one if self.comm.size == 1 else one * self._owned
        return self.comm.allreduce(np.array([np.vdot(other, one) for other in many]))
