"""GMRES for equations with multipliers, preconditioned by one sweep over the unknowns."""

from collections.abc import Callable, Mapping
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_fosls.errors import SolverError
from dolfinx_fosls.problems.spaces import L2
from dolfinx_fosls.solvers.algebra.hybrid import TRACES, Hybrid
from dolfinx_fosls.solvers.algebra.ksp import GREATEST_REDUCTION, Goal, LinearSolver
from dolfinx_fosls.solvers.algebra.petsc import Owner
from dolfinx_fosls.solvers.difficulty import Difficulty
from dolfinx_fosls.solvers.equations import Equations
from dolfinx_fosls.solvers.preconditioning.blocks import CycleBuilder
from dolfinx_fosls.solvers.preconditioning.cycles import AMG_OPTIONS, Cycle, Diagonal, Factored

# The most that one run reduces the residual; on tiny cells or at high contrast it goes further.
_REDUCTION = 1e-6
# Up to this spread, the estimate tells when to stop. Beyond, passes go on until nothing moves.
_WIDEST_FOR_ESTIMATE = 1e3
# The residual's share of the fields there, for each unit of `algebraic_tol`.
_STRICT_TOLERANCE = 2e-7
# A new pass takes the place of GMRES's own restart, since its residual is more accurate.
_RESTART = 200
# Slow modes are forgotten at a restart, so after a run that fell short the next is longer.
_LONGEST_RESTART = 800
# Beyond this Peclet number, a cycle for diffusion no longer follows the flow.
_FASTEST_FOR_MULTIGRID = 30


class _Step(NamedTuple):
    """Solve the equations `row` for the unknown `column`, with `sign` times a cycle."""

    row: str
    column: str
    cycle: Cycle
    sign: float


class SaddleIteration(LinearSolver):
    """Works on the hybridised equations where the problem allows it."""

    def __init__(
        self, equations: Equations, options: Mapping[str, Any], difficulty: Difficulty, limit: int
    ) -> None:
        self.difficulty, self.limit = difficulty, limit
        self._has_users_limit = bool({"ksp_rtol", "ksp_atol", "ksp_max_it"} & set(options))
        self._spent = 0
        # The plain functional's minimum is promised more closely than its imbalance allows here.
        formulation = equations.forms.discretization.formulation
        is_plain = formulation.conservative is None
        is_hard = difficulty.spread > _WIDEST_FOR_ESTIMATE or difficulty.exceeds_normal_equations
        # Near the axis, the residual hardly shows an imbalance that the estimate does.
        self.estimates_error = not (is_plain or is_hard or formulation.axisymmetric)
        super().__init__(equations, options)

    def _defaults(self) -> dict[str, Any]:
        return {
            "ksp_type": "gmres",
            "ksp_gmres_restart": _RESTART,
            "ksp_gmres_cgs_refinement_type": "refine_always",
            "ksp_max_it": self.limit if self._has_users_limit else _RESTART,
            "pc_type": "python",
            **AMG_OPTIONS,
        }

    def _set_up(self) -> None:
        equations, own = self.equations, self.own
        self.hybrid = Hybrid(equations, own) if Hybrid.suits(equations) else None
        kept = [name for name in equations.spaces if not self.hybrid or name in self.hybrid.kept]
        diagonals = {
            name: equations.diagonals[name]
            if name in equations.fields
            else equations.schur_diagonal(name)
            for name in kept
        }
        if self.hybrid:
            diagonals[TRACES] = own(self.hybrid.facet_matrix.getDiagonal()).array_r
        self.blocks = _Blocks(self.hybrid or equations, diagonals, self._steps(diagonals), own)
        size = (len(self.blocks.scales), None)
        matrix = own(PETSc.Mat().createPython((size, size), self.blocks, comm=equations.comm))
        self._rhs, self._result = map(own, matrix.createVecs())
        self.ksp.setOperators(matrix)
        self.ksp.setConvergenceHistory(reset=True)
        self.ksp.pc.setPythonContext(self.blocks)
        equations.assemble.forget()
        self.ksp.setUp()

    def _steps(self, diagonals: Mapping[str, np.ndarray]) -> list[_Step]:
        """Primal unknowns come before pressures and multipliers, whose signs keep all positive."""
        equations, lagrangian = self.equations, self.equations.lagrangian
        builder = CycleBuilder(equations, self.prefix + "amg_", self.own)
        cycle = cache(builder.field)
        determined = {c.determines: n for n, c in lagrangian.constraints.items() if c.determines}
        fields = [n for n in diagonals if n in equations.fields and n not in determined]
        pressures = [name for name in fields if isinstance(lagrangian.kinds[name], L2)]
        inverses = {f: self._weak_inverses(f, name, cycle) for f, name in determined.items()}
        steps = [_Step(name, field, inverses[field][0], 1) for field, name in determined.items()]
        steps += [_Step(name, name, cycle(name), 1) for name in fields if name not in pressures]
        if hybrid := self.hybrid:
            steps.append(_Step(TRACES, TRACES, hybrid.cycle(builder, cycle(hybrid.potential)), -1))
        steps += [_Step(name, name, cycle(name), 1) for name in pressures]
        steps += [_Step(field, name, inverses[field][1], 1) for field, name in determined.items()]
        solved = {step.column for step in steps}
        return steps + [
            _Step(n, n, Diagonal(d), -1) for n, d in diagonals.items() if n not in solved
        ]

    def _weak_inverses(
        self, field: str, multiplier: str, cycle: Callable[[str], Cycle]
    ) -> tuple[Cycle, Cycle]:
        """Of a field's weak form, and of its transpose."""
        if self.difficulty.traits.peclet <= _FASTEST_FOR_MULTIGRID:
            return cycle(field), cycle(field)
        adjoint = self.equations.block(field, multiplier)
        factored = Factored(adjoint, self.equations.free(field), self.own)
        return factored.transposed, factored

    def solve(self, goal: Goal) -> int:
        equations, blocks = self.equations, self.blocks
        load = {name: equations.rhs.array_r[part] for name, part in equations.slices.items()}
        reduced = self.hybrid.condense(load) if self.hybrid else load
        self._rhs.array_w[:] = np.concatenate([reduced[name] for name in blocks.slices])
        self._spent *= not goal.is_first
        is_users_rule = bool({"ksp_rtol", "ksp_atol"} & set(self.given))
        if not is_users_rule:
            self._aim_at(goal)
        self._run(self._rhs, self._result)
        if is_users_rule:
            self.error = 0.0
        elif self.estimates_error:
            self.error = max((self.ksp.norm * self._sensitivity) ** 2, np.finfo(float).tiny)
        result = self._result.array_r / blocks.scales
        found = {name: result[part] for name, part in blocks.slices.items()}
        if self.hybrid:
            found |= self.hybrid.expand(load, found)
        equations.correction.array_w[:] = np.concatenate([found[name] for name in equations.slices])
        return int(self.ksp.its)

    @cached_property
    def _sensitivity(self) -> float:
        """By how much the estimate or a slow mode may exceed the preconditioned residual."""
        difficulty = self.difficulty
        has_pressure = len(self.blocks.slices) > 2
        slow_modes = 3 * difficulty.slenderness ** (2 if has_pressure else 0)
        return float(
            np.sqrt(difficulty.traits.contrast) * max(slow_modes, difficulty.fineness / 20)
        )

    def _aim_at(self, goal: Goal) -> None:
        if self.estimates_error:
            # A slender body moves far more than it strains, which inflates the first residual.
            reduction = _REDUCTION / self.difficulty.slenderness**2
            # The margin is for the estimate, which the pass will lower.
            enough = np.sqrt(goal.allowed(goal.functional)) / self._sensitivity / 2
        else:
            reduction = GREATEST_REDUCTION
            enough = _STRICT_TOLERANCE * goal.fraction * np.sqrt(goal.size) / self._sensitivity
        self.ksp.setTolerances(rtol=reduction, atol=max(enough, np.finfo(float).tiny))

    def _check(self, is_finite: bool) -> None:
        ksp, self.is_thorough = self.ksp, True
        self._spent += ksp.its
        is_cut_off = ksp.reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT and is_finite
        if not is_cut_off or self._has_users_limit:
            return super()._check(is_finite)
        norms = ksp.getConvergenceHistory()
        self.is_thorough = norms[-1] <= _REDUCTION * norms[0]
        if self._spent >= self.limit:
            raise SolverError(f"the iterative solver did not converge in {self._spent} iterations")
        if not self.is_thorough and not any(key.startswith("ksp_") for key in self.given):
            restart = min(2 * ksp.its, _LONGEST_RESTART)
            ksp.setGMRESRestart(restart)
            ksp.setTolerances(max_it=restart)


class _Blocks:
    """PETSc's context for both the matrix and the preconditioner.

    GMRES minimises the Euclidean norm of the preconditioned residual. The unknowns are scaled
    by the roots of their diagonals, so that this norm bounds the energy of the error.
    """

    def __init__(
        self,
        system: Equations | Hybrid,
        diagonals: Mapping[str, np.ndarray],
        steps: list[_Step],
        own: Owner,
    ) -> None:
        ends = np.cumsum([0, *map(len, diagonals.values())]).tolist()
        self.slices = {name: slice(*ends[i : i + 2]) for i, name in enumerate(diagonals)}
        self.scales, self.steps = np.sqrt(np.concatenate([*diagonals.values()])), steps
        self.rows = {
            row: {column: block for column in diagonals if (block := system.block(row, column))}
            for row in diagonals
        }
        self.inputs = {name: own(self.rows[name][name].createVecLeft()) for name in diagonals}
        self.outputs = {name: own(vector.duplicate()) for name, vector in self.inputs.items()}

    def mult(self, matrix: Any, vector: Any, result: Any) -> None:
        for name, part in self.slices.items():
            np.divide(vector.array_r[part], self.scales[part], out=self.inputs[name].array_w)
        for name, part in self.slices.items():
            result.array_w[part] = self._product(name, self.slices).array_r

    def apply(self, pc: Any, rhs: Any, result: Any) -> None:
        done: list[str] = []
        for row, column, cycle, sign in self.steps:
            residual = self._product(row, done)
            residual.array[:] = sign * (rhs.array_r[self.slices[row]] - residual.array_r)
            cycle.apply(residual, self.inputs[column])
            part = self.slices[column]
            np.multiply(self.inputs[column].array_r, self.scales[part], out=result.array_w[part])
            done.append(column)

    def _product(self, row: str, columns: Any) -> Any:
        output = self.outputs[row]
        output.zeroEntries()
        for column, block in self.rows[row].items():
            if column in columns:
                block.multAdd(self.inputs[column], output, output)
        return output
