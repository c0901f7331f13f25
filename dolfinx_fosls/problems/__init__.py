"""PDEs as first-order systems: spaces, data, boundary conditions and residuals."""

from dolfinx_fosls.problems.boundary.conditions import Dirichlet, Essential, Neumann
from dolfinx_fosls.problems.pdes.control import OptimalControl
from dolfinx_fosls.problems.pdes.elasticity import Elasticity
from dolfinx_fosls.problems.pdes.helmholtz import Helmholtz
from dolfinx_fosls.problems.pdes.maxwell import Maxwell
from dolfinx_fosls.problems.pdes.parabolic import Parabolic
from dolfinx_fosls.problems.pdes.poisson import Poisson
from dolfinx_fosls.problems.pdes.stokes import Stokes
from dolfinx_fosls.problems.pdes.wave import Wave
from dolfinx_fosls.problems.spaces import H1, L2, Hcurl, Hdiv
from dolfinx_fosls.problems.system import Problem, System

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
