"""Inverses of a slab's matrix or of its blocks: by factors, or roughly by multigrid."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import basix.ufl
import numpy as np
import scipy.linalg
from petsc4py import PETSc
from scipy.sparse import block_array, csr_array, kron

from dolfinx_fosls.errors import SolverError
from dolfinx_fosls.marching.algebra.matrices import SlabMatrix
from dolfinx_fosls.marching.prisms.fields import Field, Jet
from dolfinx_fosls.marching.prisms.places import power, scaled
from dolfinx_fosls.marching.prisms.residuals import Residual
from dolfinx_fosls.mesh.exchange import offset
from dolfinx_fosls.mesh.functions import function_space, new_function
from dolfinx_fosls.problems import Essential, System
from dolfinx_fosls.problems.boundary.essential import facet_measure
from dolfinx_fosls.problems.boundary.locating import Facets
from dolfinx_fosls.solvers.algebra.direct import factoring_error
from dolfinx_fosls.solvers.algebra.petsc import Owner, new_prefix, options_in_force, petsc_errors
from dolfinx_fosls.solvers.equations import Equations, Forms
from dolfinx_fosls.solvers.preconditioning.blocks import CycleBuilder
from dolfinx_fosls.solvers.preconditioning.cycles import AMG_OPTIONS

type Inverse = Callable[[np.ndarray], np.ndarray]
"""Acts on arrays (local degree of freedom, column). Collective."""


class Factors:
    """MUMPS's Cholesky factors of the sum of the ranks' matrices, on the free unknowns.

    The matrix has `width` rows for each degree of freedom of one field after the other.
    """

    def __init__(self, local: csr_array, fields: Sequence[Field], width: int, own: Owner) -> None:
        self._fields, self._width, comm = fields, width, fields[0].domain.comm
        self._solved = np.flatnonzero(
            np.concatenate([f.free & (np.arange(f.size) < f.owned) for f in fields])
        )
        count = len(self._solved)
        self._is_empty = not comm.allreduce(count)
        if self._is_empty:
            return
        # Counted from 1, so that what is held becomes negative, which PETSc leaves out.
        numbers = self._spread(offset(comm, count) + 1.0 + np.arange(count)[:, None]) - 1
        numbers = (width * numbers + np.arange(width)).ravel().astype(PETSc.IntType)
        entries = local.tocoo()
        rows, columns = numbers[entries.row], numbers[entries.col]
        upper = (rows >= 0) & (columns >= rows)  # MUMPS reads no more of a symmetric matrix.
        matrix = own(PETSc.Mat().create(comm))
        matrix.setSizes(((width * count, None),) * 2)
        matrix.setType("aij")
        matrix.setPreallocationCOO(rows[upper], columns[upper])
        matrix.setValuesCOO(entries.data[upper])
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._pc, prefix = own(PETSc.PC().create(comm)), new_prefix()
        self._pc.setOptionsPrefix(prefix)
        self._pc.setOperators(matrix)
        self._pc.setType("cholesky")
        self._pc.setFactorSolverType("mumps")
        options = {
            "mat_mumps_icntl_14": 40,
            "mat_mumps_icntl_7": 2 if fields[0].domain.dim == 2 else 7,
        }
        with options_in_force(prefix, options), petsc_errors(SolverError, "factoring failed"):
            self._pc.setUp()
        if self._pc.getFailedReason():
            raise factoring_error(self._pc)
        self._own, self._size = own, (width * count, None)
        self._arrays: dict[int, list[Any]] = {}

    def _spread(self, solved: np.ndarray) -> np.ndarray:
        ends = np.cumsum([field.size for field in self._fields])
        values = np.zeros((ends[-1], solved.shape[1]))
        values[self._solved] = solved
        if self._fields[0].domain.comm.size == 1:
            return values
        parts = zip(self._fields, np.split(values, ends[:-1]), strict=True)
        return np.concatenate([field.summed(part) for field, part in parts])

    def __call__(self, load: np.ndarray) -> np.ndarray:
        if self._is_empty:
            return np.zeros_like(load)
        # Several columns in one pass through the factors take little longer than one.
        count, comm = load.shape[1] // self._width, self._fields[0].domain.comm
        if count not in self._arrays:
            size = (self._size, (None, count))
            self._arrays[count] = [PETSc.Mat().createDense(size, comm=comm) for _ in range(2)]
            for array in self._arrays[count]:
                self._own(array).assemble()
        rhs, result = self._arrays[count]
        rhs.getDenseArray()[:] = load[self._solved].reshape(-1, count)
        with petsc_errors(SolverError, "the direct solver failed"):
            self._pc.matApply(rhs, result)
        return self._spread(result.getDenseArray(readonly=True).reshape(-1, load.shape[1]))


def whole_inverse(matrix: SlabMatrix, own: Owner) -> Inverse:
    """The exact inverse."""
    width = matrix.clock.rule.degree

    def block(row: Field, column: Field) -> csr_array:
        products = (kron(p.in_space, p.in_time, "csr") for p in matrix.block(row, column))
        return sum(products, csr_array((width * row.size, width * column.size)))

    blocks = [[block(row, column) for column in matrix.fields] for row in matrix.fields]
    return Factors(block_array(blocks, format="coo"), matrix.fields, width, own)


class Multigrid:
    """The package's cycle for a field's terms in some residuals, with their means on each cell.

    Args:
        field: Whose terms.
        residuals: Their terms count one by one, without the products of different ones.
        factors: Of the squared terms, by the order of their derivative in time.
        own: Takes the PETSc objects.
    """

    def __init__(
        self, field: Field, residuals: Sequence[Residual], factors: Sequence[float], own: Owner
    ) -> None:
        self._field, domain = field, field.domain
        roots = [
            (jet, self._on_cells(jet, metric), jet.places.facets)
            for jet, metric in _metrics(field, residuals, factors).items()
        ]

        def terms(_: Any, w: Any) -> list[Any]:
            return [
                root * jet.symbol(w)
                if facets is None
                else (root * jet.symbol(w), facet_measure(domain, facets))
                for jet, root, facets in roots
            ]

        held = replace(field.kind, bcs=[Essential(0.0, Facets(field.facets))])
        equations = Equations(
            Forms(System({"w": held}, terms).discretize(domain, field.degree)), own
        )
        prefix = new_prefix()
        with options_in_force(prefix, AMG_OPTIONS), petsc_errors(SolverError, "multigrid failed"):
            self._cycle = CycleBuilder(equations, prefix + "amg_", own).field("w")
        equations.assemble.forget()
        self._rhs, self._result = equations.rhs, equations.correction

    def _on_cells(self, jet: Jet, metric: np.ndarray) -> Any:
        mesh, shape = self._field.domain.mesh, metric.shape[:2]
        element = basix.ufl.element("DG", mesh.basix_cell(), 0, shape=shape)
        function = new_function(function_space(mesh, element))
        root = power(metric[None, :, :, None], 0.5)[0, :, :, 0].T
        dofs = function.function_space.dofmap.list[jet.places.cells, 0]
        function.x.array.reshape(-1, *shape)[dofs] = root
        function.x.scatter_forward()
        return function

    def __call__(self, load: np.ndarray) -> np.ndarray:
        field = self._field
        result = np.empty((field.owned, load.shape[1]))
        for column in range(load.shape[1]):
            self._rhs.array_w[:] = load[: field.owned, column]
            self._cycle.apply(self._rhs, self._result)
            result[:, column] = self._result.array_r
        return field.ghosted(result) * field.free[:, None]


def _metrics(
    field: Field, residuals: Sequence[Residual], factors: Sequence[float]
) -> Mapping[Jet, np.ndarray]:
    """For each jet, the matrix (component, component, place) of its mean square."""
    metrics: dict[Jet, Any] = {}
    for residual in residuals:
        for term in (term for term in residual.terms if term.jet.field is field):
            size, count = term.jet.components, len(residual.places.cells)
            units = np.eye(size)[:, None, :, None, None]
            images = np.array([scaled(residual.weight, scaled(term.coefficient, e)) for e in units])
            samples = images.shape[1] * images.shape[3]
            metric = np.einsum("atrpn,btrpn->abn", images, images) * (factors[term.order] / samples)
            metrics[term.jet] = metrics.get(term.jet, 0) + np.broadcast_to(
                metric, (size, size, count)
            )
    return metrics


class BlockInverse:
    """Symmetric Gauss-Seidel over the two fields, each taken apart into modes in time.

    The modes make the mass and the stiffness in time diagonal at once. Each then has a spatial
    matrix of its own, of the kind that a stationary problem has.
    """

    def __init__(self, matrix: SlabMatrix, exact: bool, own: Owner) -> None:
        self.matrix, clock = matrix, matrix.clock
        self._modes: dict[Field, np.ndarray] = {}
        self._inverses: dict[Field, list[Inverse]] = {}
        for field in matrix.fields:
            mass, stiffness = (
                table.T * clock.rule.weights @ table
                for table in (clock.unknown(field, 0), clock.unknown(field, 1))
            )
            rates, modes = scipy.linalg.eigh(stiffness, mass)
            self._modes[field], self._inverses[field] = modes, []
            # Without a derivative in time, one matrix serves all modes.
            for rate, mode in list(zip(rates, modes.T, strict=True))[
                : None if field.continuous else 1
            ]:
                if exact:
                    parts = (
                        mode @ p.in_time @ mode * p.in_space for p in matrix.block(field, field)
                    )
                    inverse: Inverse = Factors(sum(parts), [field], 1, own)
                else:
                    inverse = Multigrid(field, matrix.residuals, (1.0, rate), own)
                self._inverses[field].append(inverse)

    def _block(self, field: Field, load: np.ndarray) -> np.ndarray:
        modes, inverses = self._modes[field], self._inverses[field]
        parts = zip(inverses, np.split(load @ modes, len(inverses), axis=1), strict=True)
        return np.hstack([inverse(part) for inverse, part in parts]) @ modes.T

    def __call__(self, load: np.ndarray) -> np.ndarray:
        matrix = self.matrix
        u, sigma = matrix.fields
        first = self._block(u, load[matrix.rows[u]])
        flux = self._block(sigma, load[matrix.rows[sigma]] - matrix.times(sigma, {u: first}))
        return np.concatenate([first - self._block(u, matrix.times(u, {sigma: flux})), flux])
