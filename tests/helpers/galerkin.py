"""Textbook Galerkin solves in plain DOLFINx, with the same data as a problem of ours.

Conditions are lists of (value, where). Callables of x are written in UFL.
"""

from dataclasses import dataclass

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import dolfinx_fosls as fosls

DIRECT = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 100,
    "ksp_error_if_not_converged": True,
}


def integral(domain, form):
    return domain.comm.allreduce(fem.assemble_scalar(fem.form(form)))


def on_mesh(value, domain, shape=()):
    if callable(value):
        result = value(ufl.SpatialCoordinate(domain.mesh))
        return ufl.as_vector(result) if isinstance(result, tuple) else result
    return fem.Constant(domain.mesh, np.broadcast_to(np.array(value, float), shape).copy())


@dataclass(kw_only=True)
class Physics:
    f: object = 0.0
    dirichlet: tuple = ((0.0, None),)
    neumann: tuple = ()

    @property
    def bcs(self):
        return [
            *(fosls.Dirichlet(*condition) for condition in self.dirichlet),
            *(fosls.Neumann(*condition) for condition in self.neumann),
        ]

    def norm(self, domain, u):
        return integral(domain, self.energy(domain, u, u) * ufl.dx(degree=8)) ** 0.5

    def operator(self, domain, u, v):
        return self.energy(domain, u, v)

    def solve(self, domain, degree):
        space = fem.functionspace(domain.mesh, self.element(domain, degree))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        bcs = [
            fem.dirichletbc(value, fem.locate_dofs_topological(space, domain.dim - 1, facets))
            for value, facets in self.boundary_values(domain, space)
        ]
        return self.solved(domain, self.operator(domain, u, v), v, bcs, degree)

    def boundary_values(self, domain, space):
        for value, where in self.dirichlet:
            function = fem.Function(space)
            if callable(value) or np.any(value):
                expression = on_mesh(value, domain, function.ufl_shape)
                function.interpolate(fem.Expression(expression, space.element.interpolation_points))
            yield function, domain.facets(where)

    def solved(self, domain, operator, v, bcs, degree):
        load = ufl.inner(on_mesh(self.f, domain, v.ufl_shape), v) * ufl.dx(degree=2 * degree + 4)
        assert len(self.neumann) <= 1, "DOLFINx takes one selection of facets per form"
        for value, where in self.neumann:
            load += ufl.inner(on_mesh(value, domain, v.ufl_shape), v) * domain.ds(where)
        matrix = operator * ufl.dx(degree=2 * degree + 2)
        return LinearProblem(
            matrix, load, bcs=bcs, petsc_options_prefix="galerkin_", petsc_options=DIRECT
        ).solve()


@dataclass(kw_only=True)
class Diffusion(Physics):
    """Helmholtz's equation if there is a `k`."""

    a: object = 1.0
    k: float | None = None

    def problem(self, **options):
        if self.k is None:
            return fosls.Poisson(self.f, self.a, bcs=self.bcs, **options)
        return fosls.Helmholtz(self.f, self.k, bcs=self.bcs, **options)

    def element(self, domain, degree):
        return ("Lagrange", degree)

    def energy(self, domain, u, v, sign=1):
        mass = on_mesh(sign * (self.k or 0) ** 2, domain)
        return on_mesh(self.a, domain) * ufl.dot(ufl.grad(u), ufl.grad(v)) + mass * u * v

    def operator(self, domain, u, v):
        return self.energy(domain, u, v, -1)


@dataclass(kw_only=True)
class Elastic(Physics):
    lam: object
    mu: object

    def problem(self, **options):
        return fosls.Elasticity(self.f, self.lam, self.mu, bcs=self.bcs, **options)

    def element(self, domain, degree):
        return ("Lagrange", degree, (domain.dim,))

    def energy(self, domain, u, v):
        shear = 2 * on_mesh(self.mu, domain) * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v))
        return shear + on_mesh(self.lam, domain) * ufl.div(u) * ufl.div(v)


@dataclass(kw_only=True)
class Maxwell(Physics):
    c: object

    def problem(self, **options):
        return fosls.Maxwell(self.f, self.c, bcs=self.bcs, **options)

    def element(self, domain, degree):
        return ("N1curl", degree)

    def energy(self, domain, u, v):
        return ufl.dot(ufl.curl(u), ufl.curl(v)) + abs(on_mesh(self.c, domain)) * ufl.dot(u, v)

    def operator(self, domain, u, v):
        return ufl.dot(ufl.curl(u), ufl.curl(v)) + on_mesh(self.c, domain) * ufl.dot(u, v)


@dataclass(kw_only=True)
class Flow(Physics):
    """Taylor-Hood elements, and MINI at degree 1. There must be an outlet."""

    nu: object = 1.0

    def problem(self, **options):
        return fosls.Stokes(self.f, self.nu, bcs=self.bcs, **options)

    def energy(self, domain, u, v):
        return 2 * on_mesh(self.nu, domain) * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v))

    def solve(self, domain, degree):
        cell, shape = domain.mesh.basix_cell(), (domain.dim,)
        scalar = basix.ufl.element("Lagrange", cell, degree)
        if degree == 1:
            bubble = basix.ufl.element("Bubble", cell, domain.dim + 1)
            scalar = basix.ufl.enriched_element([scalar, bubble])
        pressure = basix.ufl.element("Lagrange", cell, max(degree - 1, 1))
        element = basix.ufl.mixed_element([basix.ufl.blocked_element(scalar, shape), pressure])
        space = fem.functionspace(domain.mesh, element)
        (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
        part, bcs = space.sub(0), []
        velocities = fem.functionspace(domain.mesh, element.sub_elements[0])
        for value, facets in self.boundary_values(domain, velocities):
            dofs = fem.locate_dofs_topological((part, velocities), domain.dim - 1, facets)
            bcs.append(fem.dirichletbc(value, dofs, part))
        operator = self.energy(domain, u, v) - p * ufl.div(v) - q * ufl.div(u)
        both = self.solved(domain, operator, v, bcs, degree + 1)
        result = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", scalar.degree, shape)))
        points = result.function_space.element.interpolation_points
        result.interpolate(fem.Expression(ufl.split(both)[0], points))
        return result
