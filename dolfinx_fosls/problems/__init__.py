"""PDEs as first-order systems: spaces, data, boundary conditions and residuals."""

from dolfinx_fosls.problems.conditions import Dirichlet, Essential, Neumann
from dolfinx_fosls.problems.control import OptimalControl
from dolfinx_fosls.problems.elasticity import Elasticity
from dolfinx_fosls.problems.helmholtz import Helmholtz
from dolfinx_fosls.problems.maxwell import Maxwell
from dolfinx_fosls.problems.parabolic import Parabolic
from dolfinx_fosls.problems.poisson import Poisson
from dolfinx_fosls.problems.spaces import H1, L2, Hcurl, Hdiv
from dolfinx_fosls.problems.stokes import Stokes
from dolfinx_fosls.problems.system import Problem, System
from dolfinx_fosls.problems.wave import Wave

__all__ = [
    "H1",
    "L2",
    "Dirichlet",
    "Elasticity",
    "Essential",
    "Hcurl",
    "Hdiv",
    "Helmholtz",
    "Maxwell",
    "Neumann",
    "OptimalControl",
    "Parabolic",
    "Poisson",
    "Problem",
    "Stokes",
    "System",
    "Wave",
]
