"""The two building blocks of the preconditioner: multigrid, and smoothing around subspaces."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from dolfinx_fosls.solvers.petsc import Owner


class Cycle(Protocol):
    """A symmetric positive definite approximate inverse."""

    def apply(self, rhs: Any, result: Any) -> None:
        """Overwrite the Vec `result`."""


AMG_OPTIONS = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_graph_symmetrize": False,
    "pc_gamg_coarse_eq_limit": 500,
    "pc_gamg_esteig_ksp_max_it": 5,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


def multigrid(matrix: Any, prefix: str, own: Owner) -> Cycle:
    """One cycle of algebraic multigrid, as the options under `prefix` describe it."""
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    pc = own(PETSc.PC().create(matrix.comm))
    pc.setOptionsPrefix(prefix)
    pc.setOperators(matrix)
    pc.setFromOptions()
    pc.setUp()
    return pc


class Smoothed:
    """Gauss-Seidel forward, corrections from subspaces side by side, Gauss-Seidel backward.

    Args:
        matrix: The operator.
        subspaces: For each, the matrix from it, an approximate inverse on it, and a factor.
        own: Takes the work vectors.
    """

    def __init__(
        self, matrix: Any, subspaces: Sequence[tuple[Any, Cycle, float]], own: Owner
    ) -> None:
        self.matrix = matrix
        self.residual, self.update = map(own, matrix.createVecs())
        self.subspaces = [
            (
                transfer,
                cycle,
                factor,
                own(transfer.createVecRight()),
                own(transfer.createVecRight()),
            )
            for transfer, cycle, factor in subspaces
        ]

    def apply(self, rhs: Any, result: Any) -> None:

        kind = PETSc.Mat.SORType
        self.matrix.SOR(rhs, result, sortype=kind.LOCAL_SYMMETRIC_SWEEP | kind.ZERO_INITIAL_GUESS)
        self.matrix.mult(result, self.residual)
        self.residual.aypx(-1.0, rhs)
        for transfer, cycle, factor, coarse_rhs, coarse in self.subspaces:
            transfer.multTranspose(self.residual, coarse_rhs)
            cycle.apply(coarse_rhs, coarse)
            if factor != 1:
                coarse.scale(factor)
            transfer.multAdd(coarse, result, result)
        self.matrix.SOR(rhs, result, sortype=kind.LOCAL_SYMMETRIC_SWEEP)
