"""The public calls: `solve` once, or keep a `Solver` for many right-hand sides."""

import hashlib
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Self

import numpy as np
from dolfinx import fem

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh import Domain
from dolfinx_fosls.mesh.bisection.prolongation import Prolongation
from dolfinx_fosls.problems import Problem
from dolfinx_fosls.problems.boundary.cutting import CutSpace
from dolfinx_fosls.problems.forms.discretization import Discretization
from dolfinx_fosls.problems.problem import checked_problem
from dolfinx_fosls.solvers.audit import Auditor
from dolfinx_fosls.solvers.choice import needs_definite_matrix
from dolfinx_fosls.solvers.equations import Forms
from dolfinx_fosls.solvers.minimiser import ALGEBRAIC_TOL, Minimiser
from dolfinx_fosls.solvers.preconditioning.transfer import base_element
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
        solver: "direct" (MUMPS), "iterative" (preconditioned CG or GMRES), or "auto" for the
            faster of those that fits in memory. If an iteration that "auto" chose fails, the
            direct solver takes over with a warning.
        petsc_options: Override any setting, for this solve only, as in `{"ksp_rtol": 1e-8}`.
            Keys that start with "amg_" reach the multigrid cycles.
        initial_guess: A Solution, or Functions by field name, of the same degree on this mesh
            or on one from which it was refined.
        algebraic_tol: CG stops when its error is below this fraction of the estimate. GMRES,
            which solves with constraints, goes further, in proportion to this value.

    Raises:
        InputError: The problem is ill-posed or its data is invalid.
        SolverError: The matrix is singular, or the iteration did not converge.
    """
    with Session(problem, domain, degree, solver, petsc_options, algebraic_tol) as session:
        return session.solve(session.forms, initial_guess)


class Session(ExitStack):
    """A problem's matrix with all that solves with it. Use it in a `with` block. Collective.

    Attributes:
        forms: Those of the problem.
        minimiser: It holds the matrix.
    """

    def __init__(
        self,
        problem: Problem,
        domain: Domain,
        degree: int,
        solver: str,
        petsc_options: Mapping[str, Any] | None,
        algebraic_tol: float = ALGEBRAIC_TOL,
    ) -> None:
        super().__init__()
        self.minimiser = self.enter_context(Minimiser(solver, petsc_options, algebraic_tol))
        self._auditor = self.enter_context(Auditor())
        try:
            self.forms = self.minimiser.set_up(self._discretize(problem, domain, degree))
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def forms_of(self, problem: Problem) -> Forms:
        """Those of another problem on the same mesh."""
        first = self.forms.discretization
        return self.minimiser.forms_of(self._discretize(problem, first.domain, first.degree))

    def solve(
        self, forms: Forms, guess: Guess, is_final: Callable[[Solution], bool] | None = None
    ) -> Solution:
        """The Solution takes over the functions of `forms`. See `Auditor` for `is_final`."""
        minimiser, discretization = self.minimiser, forms.discretization
        with minimiser.timed("discretize"):
            _start_from(guess, discretization)
        measured, details = minimiser.minimise(forms)
        details["conservative"] = discretization.formulation.conservative is not None
        with minimiser.timed("estimate"):
            solution = self._auditor.solution(forms.estimator, measured, is_final, **details)
        timings, minimiser.timings = minimiser.timings, {}
        return replace(solution, timings=timings)

    def _discretize(self, problem: Problem, domain: Domain, degree: int) -> Discretization:
        problem = checked_problem(problem)
        if needs_definite_matrix(self.minimiser.options):  # They were written for the plain form.
            problem = problem.in_form(False)
        with self.minimiser.timed("discretize"):
            return problem.discretize(domain, degree)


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
        session = Session(problem, domain, degree, solver, petsc_options, algebraic_tol)
        self._session: Session | None = session
        self._operator = _operator_digest(session.forms)

    def solve(self, problem: Problem | None = None, *, initial_guess: Guess = None) -> Solution:
        """Solve `problem`, by default the first one with its data's present values.

        Raises:
            InputError: It differs from the first in more than its sources and boundary values.
        """
        if self._session is None:
            raise InputError("this Solver is closed")
        first = self._session.forms.discretization
        forms = self._session.forms_of(problem or first.problem)
        if any_rank(first.domain.comm, _operator_digest(forms) != self._operator):
            raise InputError(
                "this problem has another matrix than the Solver's: only sources and boundary "
                "values may change, not coefficients, length or where conditions hold"
            )
        return self._session.solve(forms, initial_guess)

    def close(self) -> None:
        """Free the matrix and the solver. Solutions stay valid."""
        if self._session:
            self._session.close()
        self._session = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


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
        if isinstance(function.function_space, CutSpace):  # A Solution has it in another space.
            continue
        if isinstance(given, fem.Function) and _is_of_other_form(
            given, function, discretization.degree
        ):
            continue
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
    discretization.impose_essential()


def _is_of_other_form(given: fem.Function, function: fem.Function, degree: int) -> bool:
    """Whether the two elements are those that the plain and the conservative form may differ by."""
    elements = {
        (e.family.name, e.degree)
        for e in map(base_element, (given.function_space, function.function_space))
    }
    fluxes, pressures = {("RT", degree), ("BDM", degree)}, {("P", 0), ("P", degree)}
    return elements == fluxes or (degree == 1 and elements == pressures)


def _operator_digest(forms: Forms) -> bytes:
    """Equal for problems that have the same matrix on this rank."""
    digest = hashlib.sha1()
    for block, form in forms.derive().items():
        if block not in forms.matrix:
            continue
        # Quadrature may rise with the source's degree; the integrands tell the operator.
        plain = type(form)([integral.reconstruct(metadata={}) for integral in form.integrals()])
        digest.update(f"{block}{plain.signature()}".encode())
        arrays = [constant.value for constant in form.constants()]
        arrays += [coefficient.x.array for coefficient in form.coefficients()]
        arrays += [data[0][1] for i in form.integrals() if (data := i.subdomain_data())]
        for array in arrays:
            digest.update(np.asarray(array).tobytes())
    for dofs in forms.lagrangian.fixed.values():
        digest.update(dofs.tobytes() + b"|")
    for ties in (fixed.ties for fixed in forms.discretization.essential.values() if fixed.ties):
        digest.update(ties.dofs.tobytes() + ties.held.tobytes())
    return digest.digest()
