"""How the local dofs of DOLFINx spaces relate to the shape functions of a network."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem, la

from dolfinx_fosls.common.parallel import any_rank, collective_errors
from dolfinx_fosls.errors import InputError, UnsupportedError
from dolfinx_fosls.nn.fe.simplices import rank_rows
from dolfinx_fosls.nn.fe.spaces import ProductSpace, number_dofs
from dolfinx_fosls.translate.networks.elements import Primitive, primitive
from dolfinx_fosls.translate.networks.gathering import GatheredMesh


@dataclass(frozen=True)
class Leaf:
    """A factor of a field's space, with its cells' positions in the field's local array."""

    field: str
    primitive: Primitive
    dofs: np.ndarray


class Layout:
    """Named DOLFINx spaces on one mesh, and the network space that equals their product.

    Creating it is collective. `space` exists where `gathered.here` holds.
    """

    def __init__(self, spaces: Mapping[str, Any], root: int | None = None) -> None:
        if not spaces or not all(isinstance(name, str) for name in spaces):
            raise InputError("expected one or more fields with strings as names")
        first, *others = spaces.values()
        self.mesh = first.mesh
        if not all(same_mesh(other.mesh, self.mesh) for other in others):
            raise InputError(f"the fields {list(spaces)} must live on one mesh")
        self.gathered = GatheredMesh(self.mesh, root)
        self.leaves: list[Leaf] = []
        fields = {name: tuple(self._add_leaves(name, space)) for name, space in spaces.items()}
        primitives = dict.fromkeys(leaf.primitive for leaf in self.leaves)
        if any(p.needs_cell_info for p in primitives):
            self.mesh.topology.create_entity_permutations()
        with collective_errors(self.mesh.comm):
            orders = self._vertex_orders()
            self.groups = {p: list(self._equally_oriented(p, orders)) for p in primitives}
            if self.gathered.here:
                factor = {p: number_dofs(p.element, self.gathered.nodes) for p in primitives}
                factors = tuple(factor[leaf.primitive] for leaf in self.leaves)
                self.space = ProductSpace(self.gathered.simplices, factors, fields)

    def coefficients(self, functions: Mapping[str, fem.Function]) -> np.ndarray:
        """The functions' coefficients in the network's order; empty if not `gathered.here`."""
        arrays = {name: _ghosted_values(name, function) for name, function in functions.items()}
        leaves = enumerate(self.leaves)
        return np.concatenate(
            [self.sorted_rows(n, arrays[x.field][None]).ravel() for n, x in leaves]
        )

    def sorted_rows(self, number: int, arrays: np.ndarray) -> np.ndarray:
        """One factor's coefficients for rows of its field's local dofs, ghosts included."""
        leaf, count = self.leaves[number], len(arrays)
        local = np.ascontiguousarray(arrays[:, leaf.dofs].transpose(1, 0, 2))
        size = leaf.dofs.shape[1]
        for cells, to_sorted in self.groups[leaf.primitive]:
            local[cells] = (local[cells].reshape(-1, size) @ to_sorted.T).reshape(-1, count, size)
        whole = self.gathered.gather_cells(local.reshape(-1, count * size))
        if not self.gathered.here:
            return np.empty((count, 0))
        factor = self.space.factors[number]
        rows = np.empty((count, factor.count))
        rows[:, factor.dofs] = whole.reshape(-1, count, size).transpose(1, 0, 2)
        return rows

    def _add_leaves(self, name: str, space: Any) -> list[int]:
        """Append the space's factors, and return their numbers in the order of its components."""
        element = space.ufl_element()
        if not space.num_sub_spaces:
            if element.num_sub_elements:  # A block of size 1, which DOLFINx cannot split.
                (element,) = element.sub_elements
            self.leaves.append(Leaf(name, primitive(element), space.dofmap.list))
            return [len(self.leaves) - 1]
        parts = [self._add_leaves(name, space.sub(i)) for i in range(element.num_sub_elements)]
        if element.is_symmetric:
            i, j = np.sort(np.indices(space.value_shape).reshape(2, -1), axis=0)
            parts = [parts[k] for k in j * (j + 1) // 2 + i]
        return [number for part in parts for number in part]

    def _vertex_orders(self) -> np.ndarray:
        """For each local cell, its vertices in the lexicographic order of their coordinates."""
        geometry = self.mesh.geometry
        place = np.argsort(np.lexsort(geometry.x.T[::-1]))
        return np.argsort(place[geometry.dofmaps[0]], axis=1)

    def _equally_oriented(
        self, element: Primitive, orders: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Groups of local cells, each with its matrix from DOLFINx's dofs to the network's."""
        if len(orders) == 0:
            return
        info = np.zeros(len(orders), dtype=np.int64)
        if element.needs_cell_info:
            info[:] = self.mesh.topology.get_cell_permutation_info()
        group = rank_rows(np.column_stack([orders, info]))
        by_group = np.argsort(group.astype(np.uint16), kind="stable")
        for cells in np.split(by_group, np.cumsum(np.bincount(group))[:-1]):
            yield cells, element.to_sorted(tuple(orders[cells[0]].tolist()), int(info[cells[0]]))


def same_mesh(a: Any, b: Any) -> bool:
    """Whether two Python objects wrap one DOLFINx mesh."""
    return a._cpp_object is b._cpp_object


def _ghosted_values(name: str, function: fem.Function) -> np.ndarray:
    """A float64 copy with current ghosts, which the user may not have updated."""
    x = function.x
    if np.iscomplexobj(x.array):
        raise UnsupportedError(
            f"{name!r} is complex; compile its real and imaginary parts as two real Functions"
        )
    copy = la.vector(x.index_map, x.block_size, np.float64)
    copy.array[:] = x.array
    copy.scatter_forward()
    space = function.function_space
    own = copy.array.reshape(-1, space.dofmap.bs)[space.dofmap.list]
    if any_rank(space.mesh.comm, not np.isfinite(own).all()):
        raise InputError(f"{name!r} has values that are NaN or infinite")
    return copy.array
