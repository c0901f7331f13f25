"""From the cells' residual blocks on all ranks to one `Functional`, whole on each."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from dolfinx_fosls.common.parallel import any_rank, collective_errors
from dolfinx_fosls.errors import UnsupportedError
from dolfinx_fosls.nn.losses.functional import Functional
from dolfinx_fosls.nn.losses.parameters import ParameterTerms
from dolfinx_fosls.nn.losses.residual_map import ResidualMap
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.translate.losses.decomposition import Sample, Term, decompose
from dolfinx_fosls.translate.losses.expansion import eliminate
from dolfinx_fosls.translate.losses.tabulation import Tabulation, compress
from dolfinx_fosls.translate.networks.coefficients import CoefficientMap

# Numbers in the blocks that are compressed at once.
_CHUNK_ENTRIES = 2**18


class FunctionalBuilder:
    """Builds the functional of a discretization, or of a family around it. All collective."""

    def __init__(self, discretization: Discretization, mapping: CoefficientMap) -> None:
        self.discretization, self.mapping = discretization, mapping
        self.comm = discretization.domain.comm
        self.fixed, self.expansion = eliminate(discretization, mapping)
        self._values = self._without_free_part(discretization)
        self.tabulation = Tabulation(discretization)

    def _without_free_part(self, member: Discretization) -> np.ndarray:
        """Make the free coefficients of its functions zero, and return the fixed ones."""
        whole = self.mapping.coefficients(member.functions)
        if any(fixed.ties for fixed in member.essential.values()):
            whole -= self.expansion @ whole[~self.fixed]
            for name, function in member.functions.items():
                function.x.array[:] = self.mapping.matrices[name] @ whole
        return whole[self.fixed]

    def single(self) -> Functional:
        """The functional of the discretization itself."""
        return self._functional(self.tabulation.blocks, self._values, [], [], np.empty((0, 2)))

    def parametric(
        self, member: Callable[[np.ndarray], Discretization], names: list[str], ranges: np.ndarray
    ) -> Functional:
        """The functional of all members, which are on the discretization's spaces."""
        (linear, constant, values), terms = decompose(
            self.comm, lambda point: self._sample(member(point)), names, ranges
        )

        def blocks(cells: slice) -> np.ndarray:
            parts = [array[cells] for term in terms for array in term.arrays[:2]]
            return np.concatenate([linear[cells], *parts, constant[cells]], axis=2)

        return self._functional(blocks, values, terms, names, ranges)

    def _sample(self, member: Discretization) -> Sample:
        """A member's blocks without and with only their last column, and its essential values."""
        first, tabulation = self.discretization, Tabulation(member)
        alike = list(member.spaces.items()) == list(first.spaces.items()) and all(
            c.holds_same(first.essential[n]) for n, c in member.essential.items()
        )
        if any_rank(self.comm, not alike or tabulation.shape != self.tabulation.shape):
            raise UnsupportedError(
                "the members of a family must have the same fields, the same essential "
                "boundary and residuals of the same form"
            )
        values = self._without_free_part(member)
        blocks = tabulation.blocks()
        if any_rank(self.comm, not np.isfinite(blocks).all()):
            raise member.context.blame_non_finite()
        return [blocks[..., :-1], blocks[..., -1:], values]

    def _functional(
        self,
        blocks: Callable[[slice], np.ndarray],
        values: np.ndarray,
        terms: Sequence[Term],
        names: list[str],
        ranges: np.ndarray,
    ) -> Functional:
        mapping, count = self.mapping, int((~self.fixed).sum())
        with collective_errors(self.comm):
            local = self._local_rows(blocks, terms)
        if any_rank(self.comm, local is None):
            raise self.discretization.context.blame_non_finite()
        matrices, owners, remainders = zip(*self.comm.allgather(local), strict=True)
        starts = np.cumsum([0, *map(len, remainders)])
        cells = np.concatenate([start + own for start, own in zip(starts, owners, strict=False)])
        cell_order = np.argsort(mapping.layout.gathered.rows)
        # In the network's order, in which neighbouring rows use neighbouring coefficients.
        rows = np.argsort(cell_order[cells], kind="stable")
        matrix = sp.vstack(matrices, format="csr")[rows]

        used = np.unique(matrix.indices[matrix.indices > count])
        matrix = matrix[:, np.r_[np.arange(count), used, count]]
        matrix.sort_indices()
        parametric = ParameterTerms(
            tuple(names),
            ranges,
            np.array([term.owner for term in terms], dtype=np.int64),
            np.array([term.power for term in terms], dtype=np.float64),
            np.array(np.divmod(used - (count + 1), count + 1), dtype=np.int64),
        )
        fixed_values = np.zeros((1 + len(terms), len(values)))
        fixed_values[0] = values
        for row, term in zip(fixed_values[1:], terms, strict=True):
            row[term.used[2]] = term.arrays[2]
        pinned = np.searchsorted(np.flatnonzero(~self.fixed), self._pins())
        residuals = ResidualMap(matrix, cells[rows], np.concatenate(remainders))
        space = mapping.layout.space
        ties = sp.coo_array(self.expansion[np.flatnonzero(self.fixed)])
        return Functional(
            space, self.fixed, fixed_values, ties, pinned, cell_order, residuals, parametric
        )

    def _pins(self) -> np.ndarray:
        """Coefficients that would remove the null modes if held."""
        discretization, mapping = self.discretization, self.mapping
        formulation, spaces = discretization.formulation, discretization.spaces
        names = [name for name in formulation.pinned if name in spaces]
        if formulation.pins is None:
            return np.array([mapping.slices[name].start for name in names])
        return np.flatnonzero(mapping.mask({n: formulation.pins(spaces[n]) for n in names}))

    def _local_rows(
        self, blocks: Callable[[slice], np.ndarray], terms: Sequence[Term]
    ) -> tuple[sp.csr_array, np.ndarray, np.ndarray] | None:
        """The owned cells' rows, the cell of each, and the remainders; None if not finite.

        The columns are (free coefficients, 1), once by themselves and once for each term.
        """
        num_cells, height, width = self.tabulation.shape
        to_local = sp.vstack(list(self.mapping.matrices.values()), format="csr")
        to_local = sp.block_diag([to_local @ self.expansion, sp.eye_array(1)], format="csr")
        size, last = to_local.shape[0], width - 1
        dofs = np.column_stack([self.tabulation.dofs, np.full(num_cells, size - 1)])
        free = np.diff(to_local.indptr) > 0
        places = [np.arange(last), *(np.r_[t.used[0], last + t.used[1]] for t in terms), [last]]
        shifts = size * np.repeat([*range(len(terms) + 1), 0], list(map(len, places)))
        columns = np.concatenate(places)

        pieces = [sp.csr_array((0, size * (len(terms) + 1)))]
        owners, remainder = [np.empty(0, dtype=np.int64)], np.zeros(num_cells)
        step = max(1, _CHUNK_ENTRIES // (len(columns) * max(height, len(columns))))
        for start in range(0, num_cells, step):
            chunk = slice(start, start + step)
            raw, cell_dofs = blocks(chunk), dofs[chunk][:, columns]
            if not np.isfinite(raw).all():
                return None
            triangles = compress(raw * free[cell_dofs][:, None])
            remainder[chunk] = triangles[:, -1, -1] ** 2
            cell, row = np.nonzero(triangles[:, :-1].any(axis=2))
            values = triangles[cell, row]
            number, column = np.nonzero(values)
            where = (number, cell_dofs[cell[number], column] + shifts[column])
            shape = (len(cell), pieces[0].shape[1])
            pieces.append(sp.csr_array((values[number, column], where), shape=shape))
            owners.append(start + cell)
        to_inputs = sp.block_diag([to_local] * (len(terms) + 1), format="csr")
        return sp.vstack(pieces, format="csr") @ to_inputs, np.concatenate(owners), remainder
