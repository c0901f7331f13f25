"""Galerkin's method with CG and GAMG in plain DOLFINx: what a user would pick for u alone."""

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

# PETSc's defaults, and a set-up that was tuned on these problems.
SETUPS = {
    "default": {},
    "tuned": {
        "pc_gamg_threshold": 0.01,
        "pc_gamg_aggressive_coarsening": 1,
        "pc_gamg_graph_symmetrize": False,
        "pc_gamg_coarse_eq_limit": 500,
        "pc_gamg_esteig_ksp_max_it": 5,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
    },
}


def solve(domain, degree, source, where, moduli, rtol, setup):
    """Poisson's equation, or elasticity with `moduli` (lam, mu); u is zero on `where`."""
    mesh = domain.mesh
    space = fem.functionspace(mesh, ("Lagrange", degree, np.shape(source)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    flux = ufl.grad(u)
    if moduli:
        lam, mu = (fem.Constant(mesh, modulus) for modulus in moduli)
        flux = 2 * mu * ufl.sym(flux) + lam * ufl.div(u) * ufl.Identity(domain.dim)
    fixed = fem.locate_dofs_topological(space, domain.dim - 1, domain.facets(where))
    options = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_rtol": rtol, "pc_type": "gamg"}
    problem = dolfinx.fem.petsc.LinearProblem(
        ufl.inner(flux, ufl.grad(v)) * ufl.dx,
        ufl.inner(fem.Constant(mesh, source), v) * ufl.dx,
        bcs=[fem.dirichletbc(fem.Function(space), fixed)],
        petsc_options_prefix="galerkin_",
        petsc_options={**options, **SETUPS[setup], "ksp_error_if_not_converged": True},
    )
    problem.A.setOption(PETSc.Mat.Option.SPD, True)
    if moduli:
        coordinates = problem.A.createVecRight()
        owned = space.dofmap.index_map.size_local
        coordinates.array[:] = space.tabulate_dof_coordinates()[:owned, : domain.dim].ravel()
        problem.A.setNearNullSpace(PETSc.NullSpace().createRigidBody(coordinates))
    return problem.solve(), problem.solver.its
