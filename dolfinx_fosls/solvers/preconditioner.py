"""The block preconditioner: one cycle a field, chosen by its space.

H1 gets algebraic multigrid, through P1 at higher degree. H(curl) and H(div) get the
auxiliary-space method of Hiptmair and Xu: a smoother, a space of potentials for the kernel of
the derivative, and nodal vector fields for the rest. L2 gets a smoother.
"""

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from scipy.sparse import csr_array, eye_array, kron

from dolfinx_fosls._parallel import any_rank
from dolfinx_fosls.problems import H1, L2, Hcurl
from dolfinx_fosls.problems.compiler import compile_forms
from dolfinx_fosls.problems.discretization import Discretization
from dolfinx_fosls.problems.spaces import count_owned_dofs
from dolfinx_fosls.problems.symbolic import Expr
from dolfinx_fosls.solvers import matrices
from dolfinx_fosls.solvers.auxiliary import Field, energy
from dolfinx_fosls.solvers.cycles import Cycle, Smoothed, multigrid
from dolfinx_fosls.solvers.equations import Equations
from dolfinx_fosls.solvers.petsc import Owner
from dolfinx_fosls.solvers.transfer import Transfers, count_rows

type Subspaces = list[tuple[Any, Cycle, float]]


class BlockPreconditioner:
    """A context for PETSc's Python preconditioner."""

    def __init__(
        self, discretization: Discretization, equations: Equations, amg_prefix: str, own: Owner
    ) -> None:
        builder = _Builder(discretization, amg_prefix, own)
        self.blocks = []
        for name, part in equations.slices.items():
            matrix = equations.blocks[name, name]
            cycle = builder.field(name, matrix, equations.free(name))
            self.blocks.append((part, cycle, *map(own, matrix.createVecs())))

    def apply(self, pc: Any, rhs: Any, result: Any) -> None:
        for part, cycle, block_rhs, block_result in self.blocks:
            block_rhs.array_w[:] = rhs.array_r[part]
            cycle.apply(block_rhs, block_result)
            result.array_w[part] = block_result.array_r


class _Builder:
    def __init__(self, discretization: Discretization, amg_prefix: str, own: Owner) -> None:
        self.discretization, self.amg_prefix, self.own = discretization, amg_prefix, own
        self.mesh, self.degree = discretization.mesh, discretization.degree
        self.comm, self.dim = self.mesh.comm, discretization.domain.dim
        self.spaces = {space.ufl_element(): space for space in discretization.spaces.values()}
        self.hierarchies: list[tuple[np.ndarray, np.ndarray, np.ndarray, Cycle]] = []

    def field(self, name: str, matrix: Any, free: np.ndarray) -> Cycle:
        """The cycle for a field's diagonal block."""
        self.name = name
        kind, space = self.discretization.formulation.fields[name], self.discretization.spaces[name]
        if isinstance(kind, L2):
            return Smoothed(matrix, [], self.own)
        if isinstance(kind, H1):
            return self._lagrange(space, matrix, free, [lambda v: v], False)[0]
        rows = [Transfers(space, row) for row in range(count_rows(space))]

        def in_rows(vectors: Sequence[Field]) -> list[Field]:
            return [
                _in_row(vector, row, len(rows)) for row in range(len(rows)) for vector in vectors
            ]

        axes = [_along(axis, self.dim) for axis in range(self.dim)]
        subspaces = self._nodal(rows, free, in_rows(axes), False)
        if isinstance(kind, Hcurl) or self.dim == 2:
            derivative = ufl.grad if isinstance(kind, Hcurl) else ufl.curl
            potentials, fields = self._space("Lagrange", self.degree), in_rows([derivative])
        else:
            potentials, fields = self._space("N1curl", self.degree), in_rows([ufl.curl])

        def potential_cycle(operator: Any, free: np.ndarray) -> tuple[Cycle, float]:
            if not potentials.value_shape:
                return self._lagrange(potentials, operator, free, fields, True)
            curls = in_rows([lambda v, axis=axis: ufl.cross(ufl.grad(v), axis(1)) for axis in axes])
            nodal = self._nodal([Transfers(potentials)], free, curls, True)
            return Smoothed(operator, nodal, self.own), 1.0

        derivatives = [row.derivative(potentials) for row in rows]
        subspaces += self._subspaces(potentials, derivatives, free, fields, True, potential_cycle)
        return Smoothed(matrix, subspaces, self.own)

    def _nodal(
        self, rows: list[Transfers], free: np.ndarray, fields: list[Field], in_kernel: bool
    ) -> Subspaces:
        """One scalar operator, the mean over the components, serves them all."""
        linear = self._space("Lagrange", 1)
        transfers = [matrix for row in rows for matrix in row.components(linear)]
        subspaces = self._subspaces(
            linear, transfers, free, fields, in_kernel, lambda *a: self._multigrid(linear, *a)
        )

        is_div = rows[0].element.map_type == basix.MapType.contravariantPiola
        share = (1 if is_div else self.dim - 1) / self.dim
        return [(matrix, cycle, share * factor) for matrix, cycle, factor in subspaces]

    def _lagrange(
        self, space: Any, matrix: Any, free: np.ndarray, fields: list[Field], in_kernel: bool
    ) -> tuple[Cycle, float]:
        if self.degree == 1:
            return self._multigrid(space, matrix, free)
        linear = self._space("Lagrange", 1, space.value_shape)
        embedding = Transfers(space).embedding(linear)
        embedding = kron(embedding, eye_array(space.dofmap.bs), format="csr")
        coarse = self._subspaces(
            linear, [embedding], free, fields, in_kernel, lambda *a: self._multigrid(linear, *a)
        )
        return Smoothed(matrix, coarse, self.own), 1.0

    def _subspaces(
        self,
        space: fem.FunctionSpace,
        transfers: list[csr_array],
        target_free: np.ndarray,
        fields: list[Field],
        in_kernel: bool,
        make_cycle: Callable[[Any, np.ndarray], tuple[Cycle, float]],
    ) -> Subspaces:
        form = energy(self.discretization, self.name, space, fields, in_kernel=in_kernel)
        if form is None:
            return []
        # Fix whatever would change a fixed degree of freedom of the target.
        index_map, block = space.dofmap.index_map, space.dofmap.index_map_bs
        fixed = la.vector(index_map, block)
        for transfer in transfers:
            touching = transfer[np.flatnonzero(~target_free)]
            fixed.array[touching.indices[touching.data != 0]] = 1
        fixed.scatter_reverse(la.InsertMode.add)
        fixed.scatter_forward()
        owned = count_owned_dofs(space)
        free = fixed.array[:owned] == 0

        operator = self.own(matrices.assemble(compile_forms(self.mesh, [form])[0], free))
        cycle, factor = make_cycle(operator, free)
        ghosts = (block * index_map.ghosts[:, None] + np.arange(block)).ravel()
        subspaces = []
        for transfer in transfers:
            if fixed.array.any():
                transfer.data[(fixed.array > 0)[transfer.indices]] = 0
            matrix = self.own(matrices.from_rows(self.comm, transfer, owned, ghosts))
            subspaces.append((matrix, cycle, factor))
        return subspaces

    def _multigrid(self, space: Any, matrix: Any, free: np.ndarray) -> tuple[Cycle, float]:
        """A hierarchy for `matrix` and a factor; an earlier one if the operators are alike."""
        vector, image = matrix.createVecs()
        matrix.getDiagonal(vector)
        diagonal = vector.array_r.copy()
        smooth = np.zeros(0)
        if space.dofmap.bs == 1:
            x = _node_coordinates(space)
            low, high = self.discretization.domain.bounding_box
            smooth = np.zeros(self.dim)
            for axis in range(self.dim):
                vector.array_w[:] = free * (x[:, axis] - (low + high)[axis] / 2)
                matrix.mult(vector, image)
                smooth[axis] = vector.dot(image)
            for other_free, other_diagonal, other_smooth, cycle in self.hierarchies:
                if any_rank(self.comm, not np.array_equal(free, other_free)):
                    continue
                ratios = np.concatenate(
                    [other_diagonal[free] / diagonal[free], other_smooth / smooth]
                )
                least = self.comm.allreduce(ratios.min(), op=MPI.MIN)
                most = self.comm.allreduce(ratios.max(), op=MPI.MAX)
                if most <= 2 * least:
                    return cycle, float(least)
        vector.array_w[:] = diagonal * (1 + 1e-12)
        matrix.setDiagonal(vector)
        cycle = multigrid(matrix, self.amg_prefix, self.own)
        vector.destroy()
        image.destroy()
        if len(smooth):
            self.hierarchies.append((free, diagonal, smooth, cycle))
        return cycle, 1.0

    def _space(self, family: str, degree: int, shape: tuple[int, ...] = ()) -> fem.FunctionSpace:
        element = basix.ufl.element(family, self.mesh.basix_cell(), degree, shape=shape or None)
        if element not in self.spaces:
            self.spaces[element] = fem.functionspace(self.mesh, element)
        return self.spaces[element]


def _node_coordinates(linear: fem.FunctionSpace) -> np.ndarray:
    index_map, geometry = linear.dofmap.index_map, linear.mesh.geometry
    points = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    points[linear.dofmap.list] = geometry.dofmaps[0]
    return geometry.x[points[: index_map.size_local], : geometry.dim]


def _along(axis: int, dim: int) -> Field:
    return lambda v: ufl.as_vector([v if i == axis else 0 for i in range(dim)])


def _in_row(vector: Field, row: int, num_rows: int) -> Field:
    def field(v: Expr) -> Expr:
        value = vector(v)
        size = value.ufl_shape[0]
        return ufl.as_vector(
            [value[i] if r == row else 0 for r in range(num_rows) for i in range(size)]
        )

    return field
