"""PDEs as first-order systems: spaces, data, boundary conditions and residuals."""

from dolfinx_fosls.problems.conditions import Dirichlet, Essential, Neumann
from dolfinx_fosls.problems.helmholtz import Helmholtz
from dolfinx_fosls.problems.poisson import Poisson
from dolfinx_fosls.problems.spaces import H1, L2, Hcurl, Hdiv
from dolfinx_fosls.problems.system import Problem, System

__all__ = [
    "H1",
    "L2",
    "Dirichlet",
    "Essential",
    "Hcurl",
    "Hdiv",
    "Helmholtz",
    "Neumann",
    "Poisson",
    "Problem",
    "System",
]
