"""All that a run has found so far, and the error figures that follow from it."""

from dataclasses import dataclass, field

import numpy as np

from dolfinx_fosls.marching.equations.base import Equation, Figures
from dolfinx_fosls.marching.prisms.residuals import Values
from dolfinx_fosls.marching.run import Run, Slab
from dolfinx_fosls.problems.data.coefficients import on_cells
from dolfinx_fosls.solvers.measuring.gap import gap_squares

# The figures of each cell, summed over time. Those of each slab have four more.
_FUNCTIONAL, _SIZE, _ERRORS, _DRIFTS = 0, 1, slice(2, 4), slice(4, 6)
_LASTING, _EXPOSURE, _STORED, _ITERATIONS = range(6, 10)
_NOTABLE = 0.05


@dataclass(frozen=True)
class Errors:
    """Squared relative errors. The first row is due to space, and the second to time.

    Attributes:
        unresolved: The names of the data that quadrature misses so much that it rules the error.
    """

    by_slab: np.ndarray
    by_cell: np.ndarray
    unresolved: list[str]

    @property
    def total(self) -> float:
        """The relative error."""
        return float(np.sqrt(self.by_slab.sum()))


@dataclass
class Record:
    """It grows by ten numbers a slab, and by the slabs that are kept.

    Attributes:
        times: The borders of all slabs, those to come too.
        cells: The figures of each owned cell.
        rows: The figures of each finished slab.
        kept: The coefficients of slabs, by their numbers. The last finished one is among them.
    """

    equation: Equation
    times: np.ndarray
    cells: np.ndarray
    rows: list[list[float]] = field(default_factory=list)
    kept: dict[int, Values] = field(default_factory=dict)

    @classmethod
    def empty(cls, equation: Equation, times: np.ndarray) -> "Record":
        """Before the first slab."""
        return cls(equation, times, np.zeros((_DRIFTS.stop, equation.sizes.count)))

    def add(self, values: Values, figures: Figures, iterations: int, keep: int) -> None:
        """Enter the next slab, and drop the last unless it is one in `keep`. Collective."""
        index = len(self.rows)
        if not keep or index % keep:
            self.kept.pop(index - 1, None)
        self.kept[index] = values
        shares = np.vstack([figures.functional, figures.size, figures.errors, figures.drifts])
        self.cells += shares
        rest = (figures.lasting, figures.exposure, figures.stored, iterations)
        self.rows.append([*map(float, self.equation.total(*shares)), *map(float, rest)])

    def slab(self, index: int) -> Slab:
        """A kept one."""
        equation, row = self.equation, self.rows[index]
        return Slab(
            index=index,
            start=float(self.times[index]),
            end=float(self.times[index + 1]),
            values=self.kept[index],
            spaces={name: field.space for name, field in equation.fields.items()},
            nodes={name: field.nodes for name, field in equation.fields.items()},
            estimate=row[_FUNCTIONAL] ** 0.5,
            iterations=int(row[_ITERATIONS]),
            problem=equation.problem,
            domain=equation.domain,
            degree=equation.degree,
        )

    def errors(self) -> Errors:
        """Each slab and cell answers for the inherited error as far as it added to it.

        Collective, once all slabs are done.
        """
        rows, equation = np.array(self.rows).T, self.equation
        drift = inherited = 0.0
        for row in self.rows:
            drift = drift * row[_LASTING] + sum(row[_DRIFTS])
            inherited += row[_EXPOSURE] * drift**2
        stored = rows[_STORED, -1]
        inherited += drift**2 * (stored > 0)
        size = rows[_SIZE].sum() + stored
        blame = inherited / (rows[_DRIFTS].sum() or np.inf)
        by_slab = rows[_ERRORS] + blame * rows[_DRIFTS]
        by_cell = self.cells[_ERRORS] + blame * self.cells[_DRIFTS]
        if not equation.forgets:
            # Waves that the mesh has damped leave no residual, but they are still missing.
            steps, own = np.diff(self.times), rows[_ERRORS][0]
            kept = np.maximum.accumulate(own / steps) * steps - own
            by_slab[0] += kept
            by_cell[0] += self.cells[_ERRORS][0] * kept.sum() / (own.sum() or np.inf)
        if equation.domain.has_gap:
            whole = size * equation.detuning**2
            gaps = gap_squares(equation.domain, equation.sizes, self.cells[_SIZE], whole)
            by_cell[0] += gaps
            by_slab[0] += equation.total(gaps) * rows[_SIZE] / (rows[_SIZE].sum() or np.inf)
        size = max(size, by_slab.sum()) or 1.0
        by_slab, by_cell, unresolved = by_slab / size, by_cell / size, []
        # What the run has missed of the data, it is taken to have missed of the solution.
        for part in equation.unseen(self.times):
            share = part.by_slab.sum()
            unresolved += [part.name] * bool(share**2 > max(by_slab.sum(), _NOTABLE**2))
            by_slab, by_cell = by_slab + share * part.by_slab, by_cell + share * part.by_cell
        # No figure exceeds 100%, as for a single solve.
        scale = max(1.0, by_slab.sum())
        return Errors(by_slab / scale, by_cell / scale, unresolved)

    def run(
        self, errors: Errors, solver: str | None, timings: dict[str, float], converged: bool
    ) -> Run:
        """The result. Collective."""
        rows, equation = np.array(self.rows).T, self.equation
        mesh, (in_space, in_time) = equation.domain.mesh, errors.by_slab.sum(axis=1)
        return Run(
            times=self.times,
            slabs=tuple(map(self.slab, sorted(self.kept))),
            estimate=float(rows[_FUNCTIONAL].sum() ** 0.5),
            slab_indicators=np.sqrt(rows[_FUNCTIONAL]),
            indicators=on_cells(mesh, np.sqrt(self.cells[_FUNCTIONAL])),
            relative_error=errors.total,
            slab_errors=np.sqrt(errors.by_slab.sum(axis=0)),
            error_indicators=on_cells(mesh, np.sqrt(errors.by_cell.sum(axis=0))),
            time_error=float(np.sqrt(in_time)),
            space_error=float(np.sqrt(in_space)),
            iterations=rows[_ITERATIONS].astype(int),
            solver=solver,
            problem=equation.problem,
            domain=equation.domain,
            degree=equation.degree,
            converged=converged,
            timings=timings,
        )
