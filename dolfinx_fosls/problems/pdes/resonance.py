"""Warnings for time-harmonic problems, whose estimate can hide a large error.

Least squares damps the modes that the operator nearly annihilates. The Galerkin method on the
same mesh damps them far less, so the distance between the two solutions reveals the loss.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_fosls.errors import warn
from dolfinx_fosls.problems.data.context import Coefficient, Context
from dolfinx_fosls.problems.forms.compiler import compile_forms
from dolfinx_fosls.problems.forms.formulation import Outcome
from dolfinx_fosls.problems.forms.residuals import data_degree
from dolfinx_fosls.problems.forms.symbolic import Expr
from dolfinx_fosls.problems.spaces import count_owned_dofs

type Operator = Callable[[np.ndarray], np.ndarray]

_FEWEST_NODES_A_WAVELENGTH = 3
_MOST_STEPS = 12
_ADVICE = "raise the degree or refine the mesh"


def warn_of_hidden_error(
    context: Context,
    outcome: Outcome,
    derivative: Callable[[Expr], Expr],
    k_squared: Coefficient,
    load: Expr,
) -> None:
    """Check a solution of D* D u - k^2 u = f with sigma = D u; `load` is f - D* sigma_h."""
    if cells := _too_few_cells_a_wavelength(context, k_squared):
        warn(
            f"the mesh has only {cells:.2g} cells a wavelength, too few for degree "
            f"{context.degree}, so the error may be far larger than the estimate; {_ADVICE}"
        )
    elif outcome.apply_inverse is not None:
        hidden, size = _distance_to_galerkin(context, outcome, derivative, k_squared.value, load)
        estimate = float(np.linalg.norm(outcome.residual_norms))
        if hidden > max(0.05 * size, estimate) or hidden > max(0.5 * size, 0.25 * estimate):
            warn(
                f"a resonance is too near for this mesh: u seems off by "
                f"{min(hidden / size, 1):.0%}, which the estimate {estimate:.2g} hides; {_ADVICE}"
            )


def _too_few_cells_a_wavelength(context: Context, k_squared: Coefficient) -> float | None:
    """The fewest cells a wavelength, by longest edges, if that is too few."""
    domain = context.domain

    def cells(phases_squared: np.ndarray) -> float | None:
        phase = domain.comm.allreduce(float(phases_squared.max(initial=0)), op=MPI.MAX) ** 0.5
        too_few = _FEWEST_NODES_A_WAVELENGTH * phase > 2 * np.pi * context.degree
        return 2 * np.pi / phase if too_few else None

    fewest = cells(k_squared.high * domain.mesh.h(domain.dim, domain.cells()) ** 2)
    if fewest and k_squared.low < k_squared.high:
        return cells(context.values(k_squared.value * ufl.CellDiameter(domain.mesh) ** 2))
    return fewest


def _distance_to_galerkin(
    context: Context,
    outcome: Outcome,
    derivative: Callable[[Expr], Expr],
    k_squared: Expr,
    load: Expr,
) -> tuple[float, float]:
    """The energy norms of the Galerkin solution minus u_h, and of the larger of the two."""
    u, sigma = outcome.functions["u"], outcome.functions["sigma"]
    apply_inverse = outcome.apply_inverse
    assert apply_inverse is not None
    space, comm = u.function_space, context.domain.comm
    owned = count_owned_dofs(space)
    test, w, sign = ufl.TestFunction(space), fem.Function(space), context.number(1.0)
    defect = ufl.inner(load + k_squared * u, test)
    defect += ufl.inner(sigma - derivative(u), derivative(test))
    action = ufl.inner(derivative(w), derivative(test)) + sign * k_squared * ufl.inner(w, test)
    forms = compile_forms(
        space.mesh,
        [term * ufl.dx(degree=data_degree(term, 2 * context.degree)) for term in (defect, action)],
    )

    def assemble(form: fem.Form) -> np.ndarray:
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[:owned].copy()

    def apply(values: np.ndarray, mass_sign: float = -1.0) -> np.ndarray:
        w.x.array[:owned], sign.value = values, mass_sign
        w.x.scatter_forward()
        return assemble(forms[1])

    def norm(values: np.ndarray) -> float:
        return float(np.sqrt(abs(comm.allreduce(values @ apply(values, 1.0)))))

    error = _minimal_residual(
        comm, apply, lambda vector: apply_inverse({"u": vector})["u"], assemble(forms[0])
    )
    return norm(error), max(norm(u.x.array[:owned] + error), norm(u.x.array[:owned]))


def _minimal_residual(
    comm: MPI.Comm, apply: Operator, precondition: Operator, load: np.ndarray
) -> np.ndarray:
    """A few steps of MINRES. The preconditioner is zero on the fixed degrees of freedom."""
    solution, direction = np.zeros_like(load), precondition(load)
    first = left = comm.allreduce(load @ direction)
    steps: list[np.ndarray] = []
    while len(steps) < _MOST_STEPS and left > 1e-3 * first:
        image = apply(direction)
        step = np.array([direction, image, precondition(image)])
        for earlier in steps:
            step -= comm.allreduce(step[1] @ earlier[2]) * earlier
        square = comm.allreduce(step[1] @ step[2])
        if square <= 0:
            break
        steps.append(step / np.sqrt(square))
        along = comm.allreduce(load @ steps[-1][2])
        solution += along * steps[-1][0]
        left -= along**2
        direction = steps[-1][2]
    return solution
