"""The block preconditioner: one cycle a field, chosen by its space.

H1 gets algebraic multigrid, through P1 at higher degree. H(curl) and H(div) get the
auxiliary-space method of Hiptmair and Xu: a smoother, a space of potentials for the kernel of
the derivative, and nodal vector fields for the rest. L2 gets a smoother.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from scipy.sparse import csr_array, eye_array, kron

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.mesh.functions import element_of, function_space, new_function
from dolfinx_fosls.problems import H1, L2, Hcurl, Hdiv
from dolfinx_fosls.problems.spaces import count_owned_dofs
from dolfinx_fosls.solvers.algebra.cells import cell_dofs
from dolfinx_fosls.solvers.algebra.matrices import from_rows, zero_columns
from dolfinx_fosls.solvers.algebra.petsc import Owner
from dolfinx_fosls.solvers.equations import Equations
from dolfinx_fosls.solvers.preconditioning.auxiliary import Energy, Field
from dolfinx_fosls.solvers.preconditioning.cycles import (
    Cycle,
    ExactOnPart,
    Multigrids,
    Scaled,
    Smoothed,
)
from dolfinx_fosls.solvers.preconditioning.transfer import Transfers, base_element, count_rows

type Subspaces = list[tuple[Any, Cycle]]

_MOST_STRETCH = 12


class BlockPreconditioner:
    """A context for PETSc's Python preconditioner."""

    def __init__(self, equations: Equations, amg_prefix: str, own: Owner) -> None:
        builder = CycleBuilder(equations, amg_prefix, own)
        self.blocks: list[tuple[Any, ...]] = [
            (part, builder.field(name), *map(own, equations.block(name, name).createVecs()))
            for name, part in equations.slices.items()
        ]

    def apply(self, pc: Any, rhs: Any, result: Any) -> None:
        for part, cycle, block_rhs, block_result in self.blocks:
            block_rhs.array_w[:] = rhs.array_r[part]
            cycle.apply(block_rhs, block_result)
            result.array_w[part] = block_result.array_r


class CycleBuilder:
    """Makes the cycles of one set of equations, which share their multigrid where they can."""

    def __init__(self, equations: Equations, amg_prefix: str, own: Owner) -> None:
        self.equations, self.assemble, self.own = equations, equations.assemble, own
        discretization = equations.lagrangian.discretization
        self.mesh, self.degree = discretization.mesh, discretization.degree
        self.comm, self.dim = discretization.domain.comm, discretization.domain.dim
        self.multigrids = Multigrids(amg_prefix, own)
        sizes = discretization.context.sizes
        self._stretched = sizes.diameter > _MOST_STRETCH * sizes.height

    def field(self, name: str) -> Cycle:
        """The cycle for a field's diagonal block."""
        return self.with_stretched_cells(self._field(name), self.equations.block(name, name), name)

    def with_stretched_cells(
        self, cycle: Cycle, matrix: Any, name: str, dofs: Any = slice(None)
    ) -> Cycle:
        """Add exact solves on cells too flat for smoothing. The rows are these `dofs` of `name`."""
        if not any_rank(self.comm, self._stretched.any()):
            return cycle
        space = self.equations.spaces[name]
        touched = new_function(space).x
        touched.array[cell_dofs(space)[self._stretched]] = 1
        touched.scatter_reverse(la.InsertMode.add)
        chosen = touched.array[: count_owned_dofs(space)][dofs] > 0
        return ExactOnPart(matrix, chosen, cycle, self.own)

    def _field(self, name: str) -> Cycle:
        lagrangian = self.equations.lagrangian
        kind, space = lagrangian.kinds[name], lagrangian.spaces[name]
        matrix, free = self.equations.block(name, name), self.equations.free(name)
        if isinstance(kind, L2):
            return Smoothed(matrix, [], self.own)
        energy = Energy(lagrangian, name)
        ties = self.equations.ties.get(name)
        if isinstance(kind, H1):
            penalty = ties and self.own(ties.penalty(matrix))
            return self._lagrange(space, matrix, free, energy, penalty)
        if ties:
            free[ties.ties.dofs] = False

        rows = [Transfers(space, row) for row in range(count_rows(space))]
        nodal = self._nodal(rows, free, energy.of(_along_axes(self.dim)), isinstance(kind, Hcurl))
        degree = self.degree + (base_element(space).family == basix.ElementFamily.BDM)
        if isinstance(kind, Hdiv) and self.dim == 3:
            potentials = self._space("N1curl", degree)
            kernel = energy.of([ufl.curl], in_kernel=True)

            def cycle(operator: Any, free: np.ndarray) -> Cycle:
                # The gradients among these potentials have no curl, so they need no care.
                curls = [lambda v, e=e: ufl.cross(ufl.grad(v), e(1)) for e in _along_axes(3)]
                edges = [Transfers(potentials, 0)]
                nodal = self._nodal(edges, free, energy.of(curls, in_kernel=True), True)
                return Smoothed(operator, nodal, self.own, 1 if self.degree == 1 else 4)
        else:
            potentials = self._space("Lagrange", degree)
            kernel = energy.of([ufl.grad if isinstance(kind, Hcurl) else ufl.curl], in_kernel=True)

            def cycle(operator: Any, free: np.ndarray) -> Cycle:
                return self._lagrange(potentials, operator, free, kernel)

        derivatives = [row.derivative(potentials) for row in rows]
        subspaces = nodal + self._subspaces(potentials, derivatives, free, kernel, cycle)
        return Smoothed(matrix, subspaces, self.own, self._sweeps(len(rows)))

    def _sweeps(self, num_rows: int) -> int:
        """Short rows need little smoothing, and higher degrees on flat tetrahedra need much."""
        if self.dim == 3:
            return 2 if self.degree == 1 else 4
        return 1 if self.degree == 1 and num_rows == 1 else 2

    def _nodal(
        self, rows: list[Transfers], free: np.ndarray, energy: Energy, curl: bool
    ) -> Subspaces:
        """Vector fields in P1. One scalar operator, the mean over the components, serves all."""
        linear = self._space("Lagrange", 1)
        # That mean is this share of the Laplacian, while div or curl reach the whole of it.
        share = (self.dim - 1 if curl else 1) / self.dim

        def cycle(operator: Any, free: np.ndarray) -> Cycle:
            scalar = self.multigrids.cycle(linear, operator, free)
            return Scaled(scalar, share, operator, self.own, self.dim)

        transfers = [row.components(linear) for row in rows]
        return self._subspaces(linear, transfers, free, energy, cycle, self.dim)

    def _lagrange(
        self, space: Any, matrix: Any, free: np.ndarray, energy: Energy, penalty: Any = None
    ) -> Cycle:
        if base_element(space).degree == 1:
            return self.multigrids.cycle(space, matrix, free)
        linear = self._space("Lagrange", 1, space.value_shape)
        embedding = Transfers(space, 0).embedding(linear)
        embedding = kron(embedding, eye_array(space.dofmap.bs), format="csr")
        cycle = partial(self.multigrids.cycle, linear)
        coarse = self._subspaces(linear, [embedding], free, energy, cycle, penalty=penalty)
        return Smoothed(matrix, coarse, self.own)

    def _subspaces(
        self,
        space: fem.FunctionSpace,
        transfers: list[csr_array],
        target_free: np.ndarray,
        energy: Energy,
        make_cycle: Callable[[Any, np.ndarray], Cycle],
        copies: int = 1,
        penalty: Any = None,
    ) -> Subspaces:
        """`transfers` start from interleaved `copies` of `space`, and share one cycle.

        `penalty` is the part of the target's matrix that `energy` lacks.
        """
        form = energy.form(space)
        if form is None:
            return []
        # Fix whatever would change a fixed degree of freedom of the target.
        index_map, block = space.dofmap.index_map, space.dofmap.index_map_bs
        fixed = la.vector(index_map, block)
        for transfer in transfers:
            touching = transfer[np.flatnonzero(~target_free)]
            fixed.array[touching.indices[touching.data != 0] // copies] = 1
        fixed.scatter_reverse(la.InsertMode.add)
        fixed.scatter_forward()
        free = fixed.array[: count_owned_dofs(space)] == 0

        ghosts = (block * copies * index_map.ghosts[:, None] + np.arange(block * copies)).ravel()
        for transfer in transfers:
            zero_columns(transfer, np.repeat(fixed.array > 0, copies))
        matrices = [
            self.own(from_rows(self.comm, t, copies * len(free), ghosts)) for t in transfers
        ]
        operator = self.own(self.assemble(form, free))
        if penalty:
            subset = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
            operator.axpy(1.0, self.own(penalty.ptap(matrices[0])), subset)
        _make_definite(operator)
        cycle = make_cycle(operator, free)
        return [(matrix, cycle) for matrix in matrices]

    def _space(self, family: str, degree: int, shape: tuple[int, ...] = ()) -> fem.FunctionSpace:
        return function_space(self.mesh, element_of(family, self.mesh.basix_cell(), degree, shape))


def _make_definite(operator: Any) -> None:
    """Potentials are free up to a constant, and have no energy where the residuals lack a term."""
    diagonal = operator.getDiagonal()
    values = diagonal.array
    values[:] = np.where(values > 0, values * (1 + 1e-12), 1e100)
    operator.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
    operator.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    operator.setDiagonal(diagonal)
    diagonal.destroy()


def _along_axes(dim: int) -> list[Field]:
    def along(axis: int, v: Any) -> Any:
        return ufl.as_vector([v if i == axis else 0 for i in range(dim)])

    return [partial(along, axis) for axis in range(dim)]
