"""The built-in PDEs, one line each. `fosls.Poisson` and `fosls solve poisson` follow from it.

`common/catalogue.py` reads this file as text, so it must hold nothing but these imports.
"""

from dolfinx_fosls.problems.pdes.control import OptimalControl as OptimalControl
from dolfinx_fosls.problems.pdes.elasticity import Elasticity as Elasticity
from dolfinx_fosls.problems.pdes.helmholtz import Helmholtz as Helmholtz
from dolfinx_fosls.problems.pdes.maxwell import Maxwell as Maxwell
from dolfinx_fosls.problems.pdes.parabolic import Parabolic as Parabolic
from dolfinx_fosls.problems.pdes.poisson import Poisson as Poisson
from dolfinx_fosls.problems.pdes.stokes import Stokes as Stokes
from dolfinx_fosls.problems.pdes.wave import Wave as Wave
