"""Minimising the functional: `solve`."""

from typing import Any

from petsc4py import PETSc

from dolfinx_fosls.solvers.equations import Equations, Forms
from dolfinx_fosls.solvers.petsc import Owner
from dolfinx_fosls.solvers.solution import Solution


def solve(
    problem: Any,
    domain: Any,
    degree: int = 1,
    solver: str = "auto",
    petsc_options: Any = None,
    initial_guess: Any = None,
) -> Solution:
    """Minimise the problem's least-squares functional. Collective."""
    return minimise(problem.discretize(domain, degree))


def minimise(discretization: Any, solver: str = "auto", petsc_options: Any = None) -> Solution:
    """Solve for the free degrees of freedom, starting from the discretization's functions."""
    forms, own = Forms(discretization), Owner()
    try:
        equations = Equations(forms, own)
        equations.assemble_load(forms)
        ksp = own(PETSc.KSP().create(equations.comm))
        ksp.setOperators(own(equations.matrix.convert("aij", PETSc.Mat())))
        ksp.setType("preonly")
        ksp.pc.setType("cholesky")
        ksp.pc.setFactorSolverType("mumps")

        def apply_inverse(load: Any) -> Any:
            equations.set_load(load)
            ksp.solve(equations.rhs, equations.correction)
            return equations.corrections()

        ksp.solve(equations.rhs, equations.correction)
        for name, values in equations.corrections().items():
            function = discretization.functions[name]
            function.x.array[: len(values)] += values
            function.x.scatter_forward()
        return forms.estimator.solution(apply_inverse, solver="direct")
    finally:
        own.destroy()
