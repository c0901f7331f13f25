"""The public calls: `solve` once, or keep a `Solver` for many right-hand sides."""

import hashlib
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any, Self

import numpy as np
from dolfinx import fem

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.mesh.bisection.prolongation import Prolongation
from dolfinx_fosls.problems import Problem
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.solvers.corrections import ALGEBRAIC_TOL, Minimiser
from dolfinx_fosls.solvers.equations import Forms
from dolfinx_fosls.solvers.solution import Solution

type Guess = Solution | Mapping[str, fem.Function] | None


def solve(
    problem: Problem,
    domain: Domain,
    degree: int = 1,
    solver: str = "auto",
    petsc_options: Mapping[str, Any] | None = None,
    *,
    initial_guess: Guess = None,
    algebraic_tol: float = ALGEBRAIC_TOL,
) -> Solution:
    """Minimise a problem's least-squares functional on one mesh. Collective.

    Args:
        problem: A built-in PDE or a `System`.
        domain: A `Domain`, or a bare DOLFINx mesh.
        degree: k, for the elements P_k, N1curl_k, RT_k and DG_(k-1).
        solver: "direct" (MUMPS Cholesky), "iterative" (preconditioned CG), or "auto" for the
            faster of those that fits in memory. If an iteration that "auto" chose fails, the
            direct solver takes over with a warning.
        petsc_options: Override any setting, for this solve only, as in `{"ksp_rtol": 1e-8}`.
            Keys that start with "amg_" reach the multigrid cycles.
        initial_guess: A Solution, or Functions by field name, of the same degree on this mesh
            or on one from which it was refined.
        algebraic_tol: CG stops when its error is below this fraction of the estimate.

    Raises:
        InputError: The problem is ill-posed or its data is invalid.
        SolverError: The matrix is singular, or the iteration did not converge.
    """
    with Minimiser(solver, petsc_options, algebraic_tol) as minimiser:
        with minimiser.timed("discretize"):
            forms = Forms(_discretize(problem, domain, degree))
            _start_from(initial_guess, forms.discretization)
        minimiser.set_up(forms)
        return minimiser.minimise(forms)


class Solver:
    """Keeps a problem's matrix and factors or preconditioner for many right-hand sides.

    The arguments are those of `solve`. Every call is collective. Use it in a `with` block, or
    `close` it, to free PETSc's objects.
    """

    def __init__(
        self,
        problem: Problem,
        domain: Domain,
        degree: int = 1,
        solver: str = "auto",
        petsc_options: Mapping[str, Any] | None = None,
        *,
        algebraic_tol: float = ALGEBRAIC_TOL,
    ) -> None:
        with ExitStack() as stack:
            self._minimiser = stack.enter_context(Minimiser(solver, petsc_options, algebraic_tol))
            with self._minimiser.timed("discretize"):
                forms = Forms(_discretize(problem, domain, degree))
            self._minimiser.set_up(forms)
            self._resources = stack.pop_all()
        self._forms: Forms | None = forms
        self._operator = _operator_digest(forms)

    def solve(self, problem: Problem | None = None, *, initial_guess: Guess = None) -> Solution:
        """Solve `problem`, by default the first one with its data's present values.

        Raises:
            InputError: It differs from the first in more than its sources and boundary values.
        """
        if self._forms is None:
            raise InputError("this Solver is closed")
        first = self._forms.discretization
        with self._minimiser.timed("discretize"):
            discretization = _discretize(
                problem or first.problem, first.domain, first.degree, first
            )
            forms = Forms(discretization, self._forms.estimator.cells)
            if any_rank(first.domain.comm, _operator_digest(forms) != self._operator):
                raise InputError(
                    "this problem has another matrix than the Solver's: only sources and boundary "
                    "values may change, not coefficients, length or where conditions hold"
                )
            _start_from(initial_guess, discretization)
        return self._minimiser.minimise(forms)

    def close(self) -> None:
        """Free the matrix and the solver. Solutions stay valid."""
        self._resources.close()
        self._forms = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _discretize(
    problem: Problem, domain: Domain, degree: int, like: Discretization | None = None
) -> Discretization:
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem must be a PDE such as Poisson(f=1), or a System; got {problem!r}"
        )
    return problem.discretize(domain, degree, like=like)


def _start_from(guess: Guess, discretization: Discretization) -> None:
    if guess is None:
        return
    fields = guess.fields if isinstance(guess, Solution) else guess
    if not isinstance(fields, Mapping):
        raise InputError("initial_guess must be a Solution or a dict of Functions by field name")
    domain = discretization.domain
    prolongations: dict[int, Prolongation] = {}
    for name, given in fields.items():
        if name not in discretization.functions:
            known = ", ".join(discretization.functions)
            raise InputError(f"initial_guess has {name!r}, but the fields are {known}")
        function = discretization.functions[name]
        if not isinstance(given, fem.Function) or given.ufl_element() != function.ufl_element():
            raise InputError(
                f"initial_guess[{name!r}] must be a Function in {function.ufl_element()}"
            )
        mesh = given.function_space.mesh
        if mesh is domain.mesh:
            # Through the cells: two spaces of one element need not number alike.
            dofmap, block = function.function_space.dofmap, function.function_space.dofmap.bs
            values = given.x.array.reshape(-1, block)[given.function_space.dofmap.list]
            function.x.array.reshape(-1, block)[dofmap.list] = values
            function.x.scatter_forward()
        else:
            if id(mesh) not in prolongations:
                prolongations[id(mesh)] = Prolongation(mesh, domain.mesh)
            prolongations[id(mesh)](given, function)
        if any_rank(domain.comm, not np.isfinite(function.x.array).all()):
            raise InputError(f"initial_guess[{name!r}] has NaN or infinite values")
    discretization.impose_constraints()


def _operator_digest(forms: Forms) -> bytes:
    """Equal for problems that have the same matrix on this rank."""
    digest = hashlib.sha1()
    for block, form in forms.ufl_matrix.items():
        # Quadrature may rise with the source's degree; the integrands tell the operator.
        plain = type(form)([integral.reconstruct(metadata={}) for integral in form.integrals()])
        digest.update(f"{block}{plain.signature()}".encode())
        arrays = [constant.value for constant in form.constants()]
        arrays += [coefficient.x.array for coefficient in form.coefficients()]
        arrays += [data[0][1] for i in form.integrals() if (data := i.subdomain_data())]
        for array in arrays:
            digest.update(np.asarray(array).tobytes())
    for constraint in forms.discretization.constraints.values():
        digest.update(constraint.dofs.tobytes() + b"|")
    return digest.digest()
