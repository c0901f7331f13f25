"""Assembly, direct and iterative solution, and the error estimate."""

from dolfinx_fosls.solvers.solution import Solution
from dolfinx_fosls.solvers.solver import Solver, solve

__all__ = ["Solution", "Solver", "solve"]
