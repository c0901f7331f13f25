"""Hybridisation: the flux and its balance laws are eliminated cell by cell.

The flux may jump across facets, and new multipliers, the traces, hold it together. Their matrix
is definite and behaves like that of u. So u's multigrid serves it too, and holes or contrast,
which slow down every method in H(div), do not matter.
"""

from collections.abc import Mapping
from typing import Any

import basix
import numpy as np
from dolfinx import la
from petsc4py import PETSc

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.mesh.exchange import offset
from dolfinx_fosls.mesh.functions import new_function
from dolfinx_fosls.problems.forms.formulation import Forcing
from dolfinx_fosls.problems.spaces import L2, count_owned_dofs
from dolfinx_fosls.solvers.algebra.cells import Numbering, cell_dofs, from_cells
from dolfinx_fosls.solvers.algebra.elimination import Elimination, Part
from dolfinx_fosls.solvers.algebra.petsc import Owner
from dolfinx_fosls.solvers.algebra.tied_traces import TiedTraces
from dolfinx_fosls.solvers.equations import Equations
from dolfinx_fosls.solvers.preconditioning.blocks import CycleBuilder
from dolfinx_fosls.solvers.preconditioning.cycles import Cycle, Smoothed
from dolfinx_fosls.solvers.preconditioning.transfer import base_element

TRACES = "traces"

type Vectors = Mapping[str, np.ndarray]


class Hybrid:
    """The equations for the traces and for the unknowns that are `kept`. All is collective.

    Attributes:
        potential: The field whose gradient the flux should match.
        facet_matrix: The traces' block with its sign changed, which is positive definite.
        trace: The matrix from the potential to its traces.
        has_fixed_flux: Whether there is a Neumann boundary.
        pins: The traces that hold a free body.
        springs: What `facet_matrix` has on its diagonal for that.
    """

    @staticmethod
    def suits(equations: Equations) -> bool:
        """Whether there is a flux with laws of its own, and a potential that is not given."""
        if not (pair := equations.lagrangian.conjugates) or not _laws_of(equations, *pair):
            return False
        return any_rank(equations.comm, equations.free(pair[1]).any())

    def __init__(self, equations: Equations, own: Owner, traces_only: bool = False) -> None:
        """With `traces_only`, the problem splits, and only the traces' block is formed."""
        assert equations.lagrangian.conjugates is not None
        self.equations, self.own = equations, own
        self.flux, self.potential = equations.lagrangian.conjugates
        laws = _laws_of(equations, self.flux, self.potential)
        self.local = [self.flux, *_further_fluxes(equations), *laws]
        self.kept = [name for name in equations.spaces if name not in self.local]
        neighbours = {name for pair in equations.forms.matrix if self.flux in pair for name in pair}
        self._coupled = [name for name in self.kept if name in neighbours]
        assert self._coupled[0] == self.potential
        self._dofs = {
            name: cell_dofs(equations.spaces[name]) for name in self.local + self._coupled
        }
        self._width = self._dofs[self.flux].shape[1]
        self.has_fixed_flux = any_rank(equations.comm, len(equations.fixed[self.flux]))

        traces = self._number_traces()
        self._cells = cells = Elimination(
            equations, self.local, self._coupled, self._on_facets, self._signs, traces_only
        )
        diagonal = self._diagonal = self._summed(cells.diagonal, self._dofs[self.flux])
        equations.lump(self.flux, diagonal[: count_owned_dofs(equations.spaces[self.flux])])
        equations.check()
        numberings = {
            name: Numbering.of_space(equations.spaces[name], equations.lagrangian.fixed[name])
            for name in self._coupled
        }
        first = np.flatnonzero(self._signs > 0)
        rows, positions = np.divmod(first, len(self._on_facets))
        self._first = (first, rows, self._on_facets.take(positions))
        columns = numberings[self.potential]
        self.trace = own(
            from_cells(
                equations.comm,
                cells.outflows(*self._first[1:])[:, None],
                Numbering(traces.entries.take(first)[:, None], traces.num_owned),
                Numbering(columns.entries.take(rows, axis=0), columns.num_owned),
            )
        )
        self._ties = TiedTraces(equations, self._has_trace, self.trace, own)
        self.trace = self._ties.trace
        self._assemble({} if traces_only else numberings, traces)

    def cycle(self, builder: CycleBuilder, potential: Cycle) -> Cycle:
        """For `facet_matrix`: smoothing around the potential's cycle."""
        smoothed = Smoothed(
            self.facet_matrix, [(self.trace, potential)], self.own, sweeps=1, by_blocks=True
        )
        return builder.with_stretched_cells(smoothed, self.facet_matrix, self.flux, self._has_trace)

    def imbalance_weights(self) -> np.ndarray:
        """About what the square of each trace's residual, a jump of the flux, adds to J."""
        discretization = self.equations.forms.discretization
        forcing, volumes = discretization.formulation.forcing, discretization.context.sizes.volume
        assert isinstance(forcing, Forcing)
        element = base_element(self.equations.spaces[self.flux])
        points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
        divergences = np.einsum("dqid->qi", element.tabulate(1, points)[1:])
        reference = weights.sum() * weights @ divergences**2
        first, cells, places = self._first
        # Each of two cells of about one size takes half of a jump.
        weights = forcing.weight**2 / 2 * reference.take(places) / volumes.take(cells)
        return self._summed(weights, self._facet_dofs.take(first)).take(self._has_trace)

    def block(self, row: str, column: str) -> Any:
        """As `Equations.block`, after the elimination."""
        if (row, column) in self._blocks or TRACES in (row, column):
            return self._blocks.get((row, column))
        return self.equations.block(row, column)

    def condense(self, load: Vectors) -> dict[str, np.ndarray]:
        """The load of the kept unknowns and the traces."""
        changes = self._sweep(load, {}, [*self._coupled, TRACES])
        reduced = {name: load[name] + changes.pop(name, 0) for name in self.kept} | changes
        self._ties.condense(reduced[self.potential], reduced[TRACES])
        return reduced

    def expand(self, load: Vectors, solution: Vectors) -> dict[str, np.ndarray]:
        """The eliminated unknowns, given the others."""
        traces = self._ties.expand(solution[self.potential], solution[TRACES])
        return self._sweep(load, {**solution, TRACES: traces}, self.local)

    def _sweep(self, load: Vectors, solution: Vectors, wanted: list[str]) -> dict[str, np.ndarray]:
        parts, results, nothing = {}, {}, np.empty(0)
        for name in (*self.local, *self._coupled, TRACES):
            unknown = self.flux if name == TRACES else name
            space, given, result = self.equations.spaces[unknown], nothing, nothing
            if (values := (load if name in self.local else solution).get(name)) is not None:
                vector = new_function(space).x
                vector.array[self._has_trace if name == TRACES else slice(len(values))] = values
                vector.scatter_forward()
                given = vector.array
            if name in wanted:
                results[name] = new_function(space).x
                result = results[name].array
            parts[name] = Part(self._dofs[unknown], given, result)
        local, kept = ([parts[name] for name in names] for names in (self.local, self._coupled))
        self._cells.sweep(self._diagonal, local, kept, parts[TRACES], bool(solution))
        owned = {}
        for name, vector in results.items():
            vector.scatter_reverse(la.InsertMode.add)
            if name == TRACES:
                owned[name] = vector.array.take(self._has_trace)
            else:
                owned[name] = vector.array[: len(load[name])]
                self.equations.confine(name, owned[name])
        return owned

    def _number_traces(self) -> Numbering:
        """One trace for each flux value that two cells share or that a condition fixes."""
        space, comm = self.equations.spaces[self.flux], self.equations.comm
        dofs, topology = self._dofs[self.flux], space.mesh.topology
        inside = space.dofmap.dof_layout.entity_dofs(topology.dim, 0)
        self._on_facets = np.setdiff1d(np.arange(self._width), inside)
        dofs = self._facet_dofs = dofs.take(self._on_facets, axis=1)
        # Of two cells, the one with the higher number is on the positive side. The sums are exact.
        labels = 1.0 + topology.index_map(topology.dim).local_range[0] + np.arange(len(dofs))
        labels = np.repeat(labels, dofs.shape[1]).reshape(dofs.shape)
        neighbours = self._summed(labels, dofs).take(dofs) - labels
        held = new_function(space).x
        held.array[dofs[neighbours > 0]] = 1
        held.scatter_reverse(la.InsertMode.add)
        held.array[self.equations.fixed[self.flux]] = 1
        if tied := self.equations.ties.get(self.flux):
            held.array[tied.ties.dofs] = 1
        self._has_trace = np.flatnonzero(held.array[: count_owned_dofs(space)])
        count, numbers = len(self._has_trace), held
        numbers.array[:] = -1
        numbers.array[self._has_trace] = offset(comm, count) + np.arange(count)
        numbers.scatter_forward()
        entries = numbers.array.astype(PETSc.IntType).take(dofs)
        self._signs = (2 * (labels > neighbours).view(np.int8) - 1) * (entries >= 0)
        return Numbering(entries, count)

    def _assemble(self, numberings: Mapping[str, Numbering], traces: Numbering) -> None:
        comm, cells, names = self.equations.comm, self._cells, list(numberings)
        complement, last = cells.complement, slice(-len(self._on_facets), None)
        del cells.complement
        own_block = from_cells(comm, complement[:, last, last], traces, traces)
        with_traces, blocks = {}, {}
        for number, column in enumerate(names):
            of_column = complement[:, :, cells.slices[column]], numberings[column]
            with_traces[column] = from_cells(comm, of_column[0][:, last], traces, of_column[1])
            for row in names[: number + 1]:
                values = of_column[0][:, cells.slices[row]]
                blocks[row, column] = from_cells(comm, values, numberings[row], of_column[1])
                blocks[row, column].axpy(1.0, self.equations.block(row, column))
        self.facet_matrix = self.own(self._ties.restrict(own_block, with_traces, blocks))
        self._pin()
        self._blocks = {(TRACES, TRACES): self.own(self.facet_matrix.copy())} if names else {}
        self.facet_matrix.scale(-1.0)
        for pair, block in (blocks | {(TRACES, n): b for n, b in with_traces.items()}).items():
            self._keep(*pair, block)

    def _pin(self) -> None:
        """If the laws' multipliers have null modes, so have the traces. Doubling picks one."""
        equations, self.pins = self.equations, np.zeros(0, dtype=np.int64)
        self.springs = np.zeros(0)
        if set(equations.pinned) & set(self.local):
            pins = equations.lagrangian.discretization.pins(equations.spaces[self.flux])
            self.pins = np.flatnonzero(np.isin(self._has_trace, pins))
            diagonal = self.own(self.facet_matrix.getDiagonal())
            self.springs = -diagonal.array_r[self.pins]
            diagonal.array[self.pins] *= 2
            self.facet_matrix.setDiagonal(diagonal)

    def _keep(self, row: str, column: str, block: Any) -> None:
        self._blocks[row, column] = self.own(block)
        if row != column:
            self._blocks[column, row] = self.own(PETSc.Mat().createTranspose(block))

    def _summed(self, values: np.ndarray, dofs: np.ndarray) -> np.ndarray:
        """The sums over the cells of all ranks, for each local degree of freedom of the flux."""
        vector = new_function(self.equations.spaces[self.flux]).x
        np.add.at(vector.array, dofs.ravel(), values.ravel())
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        return vector.array


def _further_fluxes(equations: Equations) -> list[str]:
    """The discontinuous fields that a law holds, such as a hoop stress."""
    laws = [set(block) for block in equations.forms.matrix if {*block} & {*equations.multipliers}]
    return [
        name
        for name in equations.fields
        if isinstance(equations.lagrangian.kinds[name], L2) and any(name in law for law in laws)
    ]


def _laws_of(equations: Equations, flux: str, potential: str) -> list[str]:
    """The discontinuous multipliers that act on the flux, and on no other kept field than u."""
    blocks, allowed = equations.forms.matrix, {potential, *_further_fluxes(equations)}
    return [
        name
        for name in equations.multipliers
        if isinstance(equations.lagrangian.kinds[name], L2)
        and {n for block in blocks if name in block for n in block} - allowed == {name, flux}
    ]
