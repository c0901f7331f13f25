"""Hybridisation: the flux and its balance laws are eliminated cell by cell.

The flux may jump across facets, and new multipliers, the traces, hold it together. Their matrix
is definite and behaves like that of u. So u's multigrid serves it too, and holes or contrast,
which slow down every method in H(div), do not matter.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import la
from petsc4py import PETSc

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.mesh.exchange import offset
from dolfinx_fosls.mesh.functions import new_function
from dolfinx_fosls.problems.spaces import L2, count_owned_dofs
from dolfinx_fosls.solvers.algebra.cells import Numbering, cell_dofs, cell_matrices, from_cells
from dolfinx_fosls.solvers.algebra.petsc import Owner
from dolfinx_fosls.solvers.equations import Equations

TRACES = "traces"

type Vectors = Mapping[str, np.ndarray]


class Hybrid:
    """The equations for the traces and for the unknowns that are `kept`. All is collective.

    Attributes:
        potential: The field whose gradient the flux should match.
        facet_matrix: The traces' block with its sign changed, which is positive definite.
        trace: The matrix from the potential to its traces.
        has_trace: The flux's owned degrees of freedom that have one.
    """

    @staticmethod
    def suits(equations: Equations) -> bool:
        """Whether there is a flux with laws of its own, and a potential that is not given."""
        if not (pair := equations.lagrangian.conjugates) or not _laws_of(equations, pair[0]):
            return False
        return any_rank(equations.comm, equations.free(pair[1]).any())

    def __init__(self, equations: Equations, own: Owner) -> None:
        assert equations.lagrangian.conjugates is not None
        self.equations, self.own = equations, own
        self.flux, self.potential = equations.lagrangian.conjugates
        self.local = [self.flux, *_laws_of(equations, self.flux)]
        self.kept = [name for name in equations.spaces if name not in self.local]
        self._dofs = {name: cell_dofs(space) for name, space in equations.spaces.items()}
        ends = np.cumsum([0, *(self._dofs[name].shape[1] for name in self.local)]).tolist()
        self._slices = {name: slice(*ends[i : i + 2]) for i, name in enumerate(self.local)}
        self._width = ends[1]

        matrices, by_parts = self._cell_matrices()
        self._inverse = self._inverted(matrices)
        stiffness = np.einsum("cii->ci", matrices[self.flux, self.flux])
        # Of two cells at a facet, the one that conducts less knows the flux better.
        self._shares = stiffness / self._summed(self.flux, stiffness)[self._dofs[self.flux]]
        self._couplings = {
            name: matrices[self.flux, name] for name in self.kept if (self.flux, name) in matrices
        }
        # For continuous fields this adds up to zero. It shifts the traces by those of the
        # potential, which all but uncouples the two.
        self._couplings[self.potential] += by_parts
        numberings = {
            name: Numbering.of_space(equations.spaces[name], equations.lagrangian.fixed[name])
            for name in self._couplings
        }
        traces = self._number_traces()
        self._condense(numberings, traces)
        values = by_parts[:, self._on_facets] * (self._signs > 0)[:, :, None]
        values[np.abs(values) < 1e-12 * np.abs(values).max(axis=2, keepdims=True)] = 0
        self.trace = own(from_cells(equations.comm, values, traces, numberings[self.potential]))

    def block(self, row: str, column: str) -> Any:
        """As `Equations.block`, after the elimination."""
        if (row, column) in self._blocks or TRACES in (row, column):
            return self._blocks.get((row, column))
        return self.equations.block(row, column)

    def condense(self, load: Vectors) -> dict[str, np.ndarray]:
        """The load of the kept unknowns and the traces."""
        flux = self._local_solution(load, 0.0)[:, : self._width]
        result = {name: load[name] for name in self.kept}
        for name, coupling in self._couplings.items():
            reaction = self._summed(name, np.vecmat(flux, coupling))[: len(load[name])]
            result[name] = load[name] - reaction * self.equations.free(name)
        jumps = np.zeros_like(flux)
        jumps[:, self._on_facets] = self._signs * flux[:, self._on_facets]
        return result | {TRACES: -self._summed(self.flux, jumps)[self.has_trace]}

    def expand(self, load: Vectors, solution: Vectors) -> dict[str, np.ndarray]:
        """The eliminated unknowns, given the others."""
        traces = np.zeros(len(load[self.flux]))
        traces[self.has_trace] = solution[TRACES]
        reaction = sum(
            np.matvec(coupling, self._on_cells(name, solution[name]))
            for name, coupling in self._couplings.items()
        )
        assert isinstance(reaction, np.ndarray)
        on_facets = self._on_cells(self.flux, traces)[:, self._on_facets]
        reaction[:, self._on_facets] += self._signs * on_facets
        values = self._local_solution(load, reaction)
        values[:, : self._width] *= self._shares
        return {
            name: self._summed(name, values[:, part])[: len(load[name])] * self.equations.free(name)
            for name, part in self._slices.items()
        }

    def _cell_matrices(self) -> tuple[dict[tuple[str, str], np.ndarray], np.ndarray]:
        """The blocks in the eliminated rows, and the flux's outflow times the potential."""
        lagrangian = self.equations.lagrangian
        forms = {b: f for b, f in self.equations.forms.ufl_matrix.items() if b[0] in self.local}
        forms |= {
            block[::-1]: ufl.adjoint(form)
            for block, form in self.equations.forms.ufl_matrix.items()
            if block[0] in self.kept and block[1] == self.flux
        }
        tau = lagrangian.kinds[self.flux].view(ufl.TestFunction(lagrangian.spaces[self.flux]))
        u = ufl.TrialFunction(lagrangian.spaces[self.potential])
        dx = ufl.dx(degree=2 * lagrangian.discretization.degree - 1)
        outflow = (ufl.inner(ufl.div(tau), u) + ufl.inner(tau, ufl.grad(u))) * dx
        *matrices, by_parts = cell_matrices(lagrangian.mesh, [*forms.values(), outflow])
        return dict(zip(forms, matrices, strict=True)), by_parts

    def _inverted(self, matrices: Mapping[tuple[str, str], np.ndarray]) -> np.ndarray:
        size, flux = self._slices[self.local[-1]].stop, slice(self._width)
        whole = np.zeros((len(self._dofs[self.flux]), size, size))
        for (row, column), values in matrices.items():
            if column in self.local:
                whole[:, self._slices[row], self._slices[column]] = values
                whole[:, self._slices[column], self._slices[row]] = values.mT
        squares = np.abs(np.einsum("cii->ci", whole))
        squares[:, flux.stop :] += np.matvec(whole[:, flux.stop :, flux] ** 2, 1 / squares[:, flux])
        scales = squares**-0.5
        scales = scales[:, :, None] * scales[:, None, :]
        return np.linalg.inv(whole * scales) * scales

    def _number_traces(self) -> Numbering:
        """One trace for each flux value that two cells share or that a condition fixes."""
        space, comm = self.equations.spaces[self.flux], self.equations.comm
        dofs, topology = self._dofs[self.flux], space.mesh.topology
        inside = space.dofmap.dof_layout.entity_dofs(topology.dim, 0)
        self._on_facets = np.setdiff1d(np.arange(self._width), inside)
        # Whole numbers, so that sums of them are exact.
        labels = 1.0 + topology.index_map(topology.dim).local_range[0] + np.arange(len(dofs))
        labels = np.broadcast_to(labels[:, None], dofs.shape)
        neighbours = self._summed(self.flux, labels)[dofs] - labels
        is_held = self._summed(self.flux, np.ones(dofs.shape)) > 1
        is_held[self.equations.lagrangian.fixed[self.flux]] = True
        self._signs = (np.where(labels > neighbours, 1.0, -1.0) * is_held[dofs])[:, self._on_facets]
        self.has_trace = np.flatnonzero(is_held[: count_owned_dofs(space)])
        count, numbers = len(self.has_trace), new_function(space).x
        numbers.array[:] = -1
        numbers.array[self.has_trace] = offset(comm, count) + np.arange(count)
        numbers.scatter_forward()
        return Numbering(dofs[:, self._on_facets], numbers.array.astype(np.int64), count)

    def _condense(self, numberings: Mapping[str, Numbering], traces: Numbering) -> None:
        comm, own, names = self.equations.comm, self.own, list(numberings)
        response = self._inverse[:, : self._width, : self._width]
        on_facets = response[:, self._on_facets[:, None], self._on_facets]
        on_facets *= self._signs[:, :, None] * self._signs[:, None, :]
        self.facet_matrix = own(from_cells(comm, on_facets, traces, traces))
        self._blocks = {(TRACES, TRACES): own(self.facet_matrix.copy())}
        self._blocks[TRACES, TRACES].scale(-1.0)
        for number, column in enumerate(names):
            flux = -response @ self._couplings[column]
            jumps = self._signs[:, :, None] * flux[:, self._on_facets]
            self._keep(TRACES, column, from_cells(comm, jumps, traces, numberings[column]))
            for row in names[: number + 1]:
                reaction = self._couplings[row].mT @ flux
                block = from_cells(comm, reaction, numberings[row], numberings[column])
                block.axpy(1.0, self.equations.block(row, column))
                self._keep(row, column, block)

    def _keep(self, row: str, column: str, block: Any) -> None:
        self._blocks[row, column] = self.own(block)
        if row != column:
            self._blocks[column, row] = self.own(PETSc.Mat().createTranspose(block))

    def _local_solution(self, load: Vectors, reaction: Any) -> np.ndarray:
        rhs = np.hstack([self._on_cells(name, load[name]) for name in self.local])
        rhs[:, : self._width] = self._shares * rhs[:, : self._width] - reaction
        return np.matvec(self._inverse, rhs)

    def _on_cells(self, name: str, owned: np.ndarray) -> np.ndarray:
        vector = new_function(self.equations.spaces[name]).x
        vector.array[: len(owned)] = owned
        vector.scatter_forward()
        return vector.array[self._dofs[name]]

    def _summed(self, name: str, values: np.ndarray) -> np.ndarray:
        """The sums over the cells of all ranks, for each local degree of freedom."""
        vector = new_function(self.equations.spaces[name]).x
        vector.array[:] = np.bincount(self._dofs[name].ravel(), values.ravel(), len(vector.array))
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        return vector.array.copy()


def _laws_of(equations: Equations, flux: str) -> list[str]:
    """The discontinuous multipliers that act on the flux alone."""
    blocks = equations.forms.ufl_matrix
    return [
        name
        for name in equations.multipliers
        if isinstance(equations.lagrangian.kinds[name], L2)
        and {other for block in blocks if name in block for other in block} == {name, flux}
    ]
