"""The correspondence between DOLFINx's distributed dofs and a network's coefficients."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from dolfinx import fem

from dolfinx_fosls.errors import InputError, UnsupportedError
from dolfinx_fosls.nn import FunctionNetwork
from dolfinx_fosls.problems.boundary.cutting import CutSpace
from dolfinx_fosls.translate.networks.elements import tidy
from dolfinx_fosls.translate.networks.layout import Layout, same_mesh


class CoefficientMap:
    """Converts between DOLFINx Functions and the `coefficients` of their network.

    Order and orientation of the coefficients follow from the geometry alone, so one vector is
    the same function on any number of ranks. For Lagrange and lowest-order elements, each
    coefficient is one DOLFINx dof up to its sign. Creating the map is collective.

    Args:
        spaces: Function spaces on one mesh by field name, in the network's order.

    Attributes:
        num_coefficients: The length of a coefficient vector.
        slices: Each field's slice of it.
        matrices: For each field the SciPy matrix that takes the whole vector to the field's
            local array, ghosts included: `u.x.array[:] = matrices[name] @ coefficients`.
        cells: For each local cell, ghosts included, its place in the network's order of cells.
    """

    def __init__(self, spaces: Mapping[str, fem.FunctionSpace]) -> None:
        if not isinstance(spaces, Mapping) or not all(
            isinstance(space, fem.FunctionSpace) for space in spaces.values()
        ):
            raise InputError("expected a dict from field names to DOLFINx function spaces")
        if any(len(space.component()) for space in spaces.values()):
            raise InputError("a part of a mixed or blocked space must be collapsed first")
        if any(isinstance(space, CutSpace) for space in spaces.values()):
            raise UnsupportedError(
                "a flux that jumps across inner Dirichlet facets has no basis among the networks; "
                "solve, adapt, to_torch and estimate do take such a problem"
            )
        self._spaces = dict(spaces)
        layout = self.layout = Layout(spaces)
        self.num_coefficients = sum(layout.space.counts)
        self.slices = layout.space.slices(layout.space.counts)
        cell_map = layout.mesh.topology.index_map(layout.mesh.topology.dim)
        numbers = np.r_[np.arange(*cell_map.local_range), cell_map.ghosts]
        self.cells = np.argsort(layout.gathered.rows)[numbers]
        self.matrices = {name: self._matrix(name) for name in spaces}

    def coefficients(self, functions: Mapping[str, fem.Function]) -> np.ndarray:
        """The whole coefficient vector of one Function a field, on every rank. Collective."""
        theirs: dict[str, Any] = {}
        for name, space in self._spaces.items():
            other = theirs[name] = getattr(functions.get(name), "function_space", None)
            on_mesh = other is not None and same_mesh(other.mesh, space.mesh)
            if not on_mesh or theirs[name].ufl_element() != space.ufl_element():
                raise InputError(f"the field {name!r} needs a Function in this map's space")
        # An equal space, such as a collapsed part, may number its dofs differently.
        identical = all(theirs[name] is space for name, space in self._spaces.items())
        layout = self.layout if identical else Layout(theirs)
        return layout.coefficients({name: functions[name] for name in self._spaces})

    def functions(self, coefficients: Any) -> dict[str, fem.Function]:
        """New Functions with these coefficients, which all ranks pass alike. Collective."""
        if isinstance(coefficients, torch.Tensor):
            coefficients = coefficients.detach().cpu().numpy()
        if np.shape(coefficients) != (self.num_coefficients,):
            raise InputError(
                f"expected {self.num_coefficients} coefficients, not shape {np.shape(coefficients)}"
            )
        result = {
            name: fem.Function(space, name=name, dtype=space.mesh.geometry.x.dtype)
            for name, space in self._spaces.items()
        }
        for name, function in result.items():
            function.x.array[:] = self.matrices[name] @ np.asarray(coefficients)
        return result

    def network(self, coefficients: Any) -> FunctionNetwork:
        """The network with a copy of these coefficients."""
        return FunctionNetwork(self.layout.space, coefficients)

    def mask(self, dofs: Mapping[str, np.ndarray]) -> np.ndarray:
        """Which coefficients the given local dofs, of any rank, depend on. Collective."""
        local = [self.matrices[name][numbers].indices for name, numbers in dofs.items()]
        result = np.zeros(self.num_coefficients, dtype=bool)
        for positions in self.layout.mesh.comm.allgather(local):
            result[np.concatenate([np.empty(0, dtype=np.int64), *positions])] = True
        return result

    def _matrix(self, name: str) -> sp.csr_array:
        layout, dofmap = self.layout, self._spaces[name].dofmap
        size = (dofmap.index_map.size_local + dofmap.index_map.num_ghosts) * dofmap.index_map_bs
        offsets = np.cumsum([0, *layout.space.counts])
        rows, columns, values = ([np.empty(0, dtype=np.int64)] for _ in range(3))
        for number in set(layout.space.fields[name]):
            leaf, factor = layout.leaves[number], layout.space.factors[number]
            # Every cell around a dof gives the same row; one of them speaks for it.
            speaker = np.empty(size, dtype=np.int64)
            speaker[leaf.dofs] = np.arange(len(leaf.dofs))[:, None]
            for cells, to_sorted in layout.groups[leaf.primitive]:
                block = sp.coo_array(tidy(np.linalg.inv(to_sorted)))
                dofs = leaf.dofs[cells][:, block.row]
                cell, entry = np.nonzero(speaker[dofs] == cells[:, None])
                rows.append(dofs[cell, entry])
                columns.append(
                    offsets[number] + factor.dofs[self.cells[cells[cell]], block.col[entry]]
                )
                values.append(block.data[entry])
        entries = (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns)))
        return sp.csr_array(entries, shape=(size, self.num_coefficients), dtype=np.float64)
