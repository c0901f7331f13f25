"""Assembly, direct and iterative solution, and the error estimate."""

from dolfinx_fosls.solvers.interface import Solver, solve
from dolfinx_fosls.solvers.solution import Solution

__all__ = ["Solution", "Solver", "solve"]
