"""Conjugate gradients for the slabs of one step size."""

from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import SolverError
from dolfinx_fosls.marching.algebra.inverses import (
    BlockInverse,
    Factors,
    Inverse,
    Multigrid,
    whole_inverse,
)
from dolfinx_fosls.marching.algebra.matrices import SlabMatrix, steady_matrix
from dolfinx_fosls.marching.prisms.fields import Field
from dolfinx_fosls.marching.prisms.residuals import Residual
from dolfinx_fosls.solvers.algebra.petsc import Owner

METHODS = ("direct", "blocks", "iterative")

_MOST_ITERATIONS = 1000
_REMEMBERED = 8
_SIMILAR = 2.1
# Of the first functional: what rounding leaves of the squared algebraic error.
_FLOOR = 1e-22


def conjugate_gradients(
    times: Inverse,
    inverse: Inverse,
    dot: Callable[[np.ndarray, np.ndarray], float],
    load: np.ndarray,
    allowed: Callable[[float], float],
    limit: int = _MOST_ITERATIONS,
) -> tuple[np.ndarray, np.ndarray, int]:
    """The solution, the load that remains, and the number of iterations. Collective.

    It stops once the squared algebraic error, as `inverse` sees it, is what is `allowed` for the
    amount by which the functional has fallen.
    """
    solution, direction, previous, fallen = np.zeros_like(load), np.zeros_like(load), np.inf, 0.0
    for iteration in range(limit):
        smoothed = inverse(load)
        error = dot(smoothed, load)
        if abs(error) <= 1e-4 * allowed(fallen):
            return solution, load, iteration
        direction = smoothed + error / previous * direction
        image = times(direction)
        energy = dot(direction, image)
        if not (0 < error < np.inf and energy > 0):
            raise SolverError(
                "a slab's matrix is singular to working precision: the cells' sizes, the step or "
                "the coefficients span too many orders of magnitude"
            )
        solution += error / energy * direction
        load = load - error / energy * image
        fallen += error * (error / energy)
        # The inverse is what costs, so the last step is trusted to gain as much as the one before.
        if error * (min(max(error / previous, 0.1), 1) if iteration else 1) <= allowed(fallen):
            return solution, load, iteration + 1
        previous = error
    raise SolverError(f"a slab did not converge in {limit} iterations; try solver='direct'")


class SlabSolver:
    """A matrix with its factors or preconditioner. All is collective.

    When the matrix changes, the old inverse preconditions it for as long as the two are alike.
    """

    def __init__(self, method: str, matrix: SlabMatrix) -> None:
        self.method, self.matrix, self._own = method, matrix, Owner()
        self._inverse: Inverse | None = None
        self._filter: Inverse | None = None
        self._is_fresh = self._is_exact = False
        self._usual, self._inverted = 0, matrix.diagonals
        self._earlier: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_REMEMBERED)
        self._gram = np.zeros((0, 0))

    def change_to(self, matrix: SlabMatrix) -> None:
        """Take the matrix of other coefficients, or of a slightly other step."""
        self.matrix, self._is_fresh, self._is_exact = matrix, False, False
        self._earlier.clear()
        # An inverse that is far off would misjudge the algebraic error too.
        old, new = self._inverted, matrix.diagonals
        if any_rank(matrix.comm, ((old > _SIMILAR * new) | (new > _SIMILAR * old)).any()):
            self.destroy()

    def solve(self, load: np.ndarray, functional: float, share: float) -> tuple[np.ndarray, int]:
        """Solve until the squared algebraic error is this `share` of the functional's minimum."""
        if self._inverse is not None and not self._is_fresh:
            with suppress(SolverError):
                return self._iterate(self._inverse, load, functional, share, 2 * self._usual + 8)
            self.destroy()
        if self._inverse is None:
            self._inverse, self._is_fresh, self._usual = self._set_up(), True, 0
        if self._is_exact:
            return self._inverse(load), 0
        solution, iterations = self._iterate(self._inverse, load, functional, share)
        self._usual = max(self._usual, iterations)
        # Factors that needed no second step once are trusted from then on.
        self._is_exact = self.method == "direct" and iterations == 1
        return solution, iterations - self._is_exact

    def _iterate(
        self,
        inverse: Inverse,
        load: np.ndarray,
        functional: float,
        share: float,
        limit: int = _MOST_ITERATIONS,
    ) -> tuple[np.ndarray, int]:
        guess, rest, fallen = self._guess(load)
        correction, rest, iterations = conjugate_gradients(
            self.matrix.__matmul__,
            inverse,
            lambda a, b: self.matrix.dots([a], b)[0],
            rest,
            lambda more: max(share * (functional - fallen - more), _FLOOR * functional),
            limit,
        )
        if self.method != "direct" and iterations:
            self._remember(guess + correction, load - rest)
        return guess + correction, iterations

    def _set_up(self) -> Inverse:
        self._inverted = self.matrix.diagonals
        if self.method == "direct":
            return whole_inverse(self.matrix, self._own)
        return BlockInverse(self.matrix, self.method == "blocks", self._own)

    def _guess(self, load: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The best combination of earlier solutions, the load that it leaves, and its gain."""
        guess, rest = np.zeros_like(load), load.copy()
        if not self._earlier:
            return guess, rest, 0.0
        moments = self.matrix.dots([solution for solution, _ in self._earlier], load)
        factors = np.linalg.lstsq(self._gram, moments, rcond=1e-13)[0]
        for factor, (solution, image) in zip(factors, self._earlier, strict=True):
            guess += factor * solution
            rest -= factor * image
        return guess, rest, float(factors @ moments)

    def _remember(self, solution: np.ndarray, image: np.ndarray) -> None:
        size = np.sqrt(self.matrix.dots([solution], image)[0])
        self._earlier.append((solution / size, image / size))
        row = self.matrix.dots([earlier for earlier, _ in self._earlier], image / size)
        first = len(self._gram) - len(row) + 1
        self._gram = np.pad(self._gram[first:, first:], (0, 1))
        self._gram[-1] = self._gram[:, -1] = row

    def filtered(self, field: Field, residuals: Sequence[Residual], load: np.ndarray) -> np.ndarray:
        """Solve roughly with the matrix of steady residuals, the same ones in each call."""
        if self._filter is None and self.method == "iterative":
            self._filter = Multigrid(field, residuals, (1.0,), self._own)
        elif self._filter is None:
            self._filter = Factors(steady_matrix(residuals, field), [field], 1, self._own)
        return self._filter(load)

    def destroy(self) -> None:
        """Free the factors or the preconditioner."""
        self._inverse = self._filter = None
        self._own.destroy()
