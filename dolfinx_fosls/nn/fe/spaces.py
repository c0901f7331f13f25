"""Finite element spaces as plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from dolfinx_fosls.common.checksums import digest
from dolfinx_fosls.nn.fe.simplices import Simplices, rank_rows

MAPPINGS = ("identity", "covariant", "contravariant")


@dataclass(frozen=True, eq=False)
class Element:
    """Shape functions on the reference simplex.

    Attributes:
        name: For messages.
        degree: The highest polynomial degree.
        mapping: One of MAPPINGS; the last two are the Piola maps.
        table: The shape functions in barycentric monomials, (functions, components, monomials).
        entities: For each shape function the sub-simplex that owns it, as a bit mask of vertices.
    """

    name: str
    degree: int
    mapping: str
    table: np.ndarray
    entities: np.ndarray

    @property
    def components(self) -> int:
        return int(self.table.shape[1])

    @property
    def is_hat(self) -> bool:
        """Whether this is the continuous, piecewise linear element."""
        at_vertices = np.array_equal(self.entities, 1 << np.arange(self.table.shape[2]))
        return self.degree == 1 and self.mapping == "identity" and at_vertices


@dataclass(frozen=True, eq=False)
class Factor:
    """One factor of a product space: a scalar field, a vector's component, or a matrix's row.

    Attributes:
        dofs: The number of each cell's shape functions, from 0 to `count` - 1. Those that are
            left out have the number `count`.
    """

    element: Element
    dofs: np.ndarray
    count: int

    def without(self, left_out: np.ndarray) -> "Factor":
        """The subspace without the shape functions in a boolean mask."""
        count = int((~left_out).sum())
        number = np.where(left_out, count, np.cumsum(~left_out) - 1).astype(np.int32)
        return Factor(self.element, number[self.dofs], count)


@dataclass(frozen=True, eq=False)
class ProductSpace:
    """A product of finite element spaces on one mesh. Never changed, so copies share it.

    Attributes:
        fields: For each field the factors that make up its components, in order. A symmetric
            matrix names some twice.
    """

    mesh: Simplices
    factors: tuple[Factor, ...]
    fields: dict[str, tuple[int, ...]]

    def __deepcopy__(self, memo: dict) -> "ProductSpace":
        return self

    @property
    def dim(self) -> int:
        """The number of a point's coordinates."""
        return self.mesh.dim

    @property
    def degree(self) -> int:
        return max(factor.element.degree for factor in self.factors)

    @property
    def has_contravariant(self) -> bool:
        return any(factor.element.mapping == "contravariant" for factor in self.factors)

    @property
    def counts(self) -> list[int]:
        return [factor.count for factor in self.factors]

    @property
    def outputs(self) -> list[int]:
        """The factors in the order in which a function's network puts them out."""
        return [number for numbers in self.fields.values() for number in numbers]

    def slices(self, lengths: Sequence[int], repeats: bool = False) -> dict[str, slice]:
        """Each field's slice of an array with the given length for each factor."""
        sizes = [sum(lengths[i] for i in (f if repeats else set(f))) for f in self.fields.values()]
        bounds = pairwise(accumulate(sizes, initial=0))
        return {name: slice(*pair) for name, pair in zip(self.fields, bounds, strict=True)}

    @cached_property
    def fingerprint(self) -> str:
        """Equal for spaces in which the same coefficients mean the same function."""
        items: list[np.ndarray | str] = [self.mesh.fingerprint, str(self.outputs)]
        for factor in self.factors:
            # Rounded, as tabulating an element gives other last digits on another machine.
            table = np.round(factor.element.table * 97.3, 3) + 0.0
            items += [factor.element.mapping, table, factor.dofs, str(factor.count)]
        return digest(*items)


def number_dofs(element: Element, nodes: np.ndarray) -> Factor:
    """Number the shape functions in the order in which the cells first meet them.

    Args:
        element: Its shape functions on one sub-simplex are shared by all cells around that.
        nodes: Labels of the sorted cells' vertices. They differ on the two sides of a slit.
    """
    num_cells, corners = nodes.shape
    owners = element.entities.tolist()
    labels = np.empty((num_cells, len(owners)), dtype=np.int64)
    used = 0
    for size in sorted({mask.bit_count() for mask in owners}):
        masks = sorted({mask for mask in owners if mask.bit_count() == size})
        if size == corners:
            entity = np.arange(num_cells)[:, None]
        else:
            vertices = [[i for i in range(corners) if mask >> i & 1] for mask in masks]
            entity = rank_rows(nodes[:, vertices].reshape(-1, size)).reshape(num_cells, -1)
        each = owners.count(masks[0])
        for column, mask in enumerate(masks):
            labels[:, element.entities == mask] = (
                used + each * entity[:, column, None] + np.arange(each)
            )
        used += each * (int(entity.max()) + 1)
    first = np.full(used, labels.size)
    np.minimum.at(first, labels.ravel(), np.arange(labels.size))
    is_first = np.zeros(labels.size, dtype=bool)
    is_first[first] = True
    number = (np.cumsum(is_first, dtype=np.int32) - 1)[first]
    return Factor(element, number[labels], used)
