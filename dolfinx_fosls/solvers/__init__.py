"""Assembly, direct and iterative solution, and the error estimate."""

from dolfinx_fosls.solvers.interface import Solver, solve
from dolfinx_fosls.solvers.quantities.requests import Flux, Mean, PointValue
from dolfinx_fosls.solvers.quantities.result import Quantity
from dolfinx_fosls.solvers.solution import Solution

__all__ = ["Flux", "Mean", "PointValue", "Quantity", "Solution", "Solver", "solve"]
