"""Ill-posed input gets an error that names it, on every rank."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from pde_cases import two_materials

import dolfinx_fosls as fosls
from dolfinx_fosls import (
    Dirichlet,
    Elasticity,
    Helmholtz,
    Maxwell,
    Neumann,
    OptimalControl,
    Parabolic,
    Poisson,
    Stokes,
    Wave,
)
from dolfinx_fosls.mesh.arrays import domain_from_arrays

pytestmark = pytest.mark.parallel


def two_triangles():
    points = np.array([[0, 0], [1, 0], [0, 1], [2, 0], [3, 0], [2, 1]], dtype=float)
    return domain_from_arrays(MPI.COMM_WORLD, points, np.array([[0, 1, 2], [3, 4, 5]]))


def first_triangle(x):
    return x[0] < 1.5


def nan_in_a_corner(x):
    return np.where(x[0] + x[1] > 1.7, np.nan, 1.0)


def fails_in_a_corner(x):
    if (np.asarray(x[0] + x[1], float) > 1.7).any():
        raise ZeroDivisionError("in my own code")
    return x[0]


def square():
    return fosls.rectangle(3)


def cube():
    return fosls.box(1)


def strip():
    return fosls.space_time_box(2)


LEFT = [Dirichlet(0, on="left")]
REFUSALS = [
    (Poisson(a=0), square, "a must be positive"),
    (Poisson(a=np.nan), square, "a has NaN"),
    (Poisson(a=lambda x: np.asarray(x[0], float) - 0.5), square, "a must be positive"),
    (Poisson(a=nan_in_a_corner), square, "a has NaN"),
    (Poisson(a=[[1, 2], [2, 1]]), square, "a must be positive definite"),
    (Poisson(a=[[1, 0], [0.5, 1]]), square, "a must be a symmetric"),
    (Poisson(a=np.eye(3)), square, r"a must be a scalar or of shape \(2, 2\)"),
    (Poisson(f=nan_in_a_corner), square, "f has NaN"),
    (Poisson(f=fails_in_a_corner), square, "evaluating f.*in my own code"),
    (Poisson(f=(1, 2)), square, "f must be a scalar"),
    (Poisson(f=lambda x: x), square, "f must be a scalar"),
    (Poisson(f="sin(x)"), square, "f must be a number"),
    (Poisson(f=1j), square, "f must hold real numbers"),
    (Poisson(length=-1), square, "length must be a positive"),
    (Poisson(a={"soft": 1}), two_materials, "a has no value on region 'hard'"),
    (Poisson(a={"soft": 1, "hard": 2, 1: 3}), two_materials, "two values"),
    (Poisson(a={"soft": 1, "steel": 2}), two_materials, "steel.*soft.*hard"),
    (Poisson(a={"soft": 1, "hard": -2}), two_materials, "a must be positive"),
    (Poisson(bcs=[Dirichlet(0, on="inlet")]), square, "inlet.*left.*right.*bottom.*top"),
    (Poisson(bcs=[Dirichlet(0, on=9)]), square, "9.*left"),
    (Poisson(bcs=[Dirichlet(0, on=lambda x: x[0] > 2)]), square, "selects no boundary facet"),
    (Poisson(bcs=[Dirichlet(0), Neumann(1, on="top")]), square, "two conditions on one facet"),
    (Poisson(bcs=[Dirichlet(nan_in_a_corner)]), square, "Dirichlet value for u has NaN"),
    (Poisson(bcs=[*LEFT, Neumann((1, 2, 3), on="top")]), square, "Neumann value.*must be"),
    (Poisson(bcs=[fosls.Essential(0)]), square, "bcs must be a list of fosls.Dirichlet"),
    (Poisson(f=1, bcs=[]), square, "no Dirichlet condition"),
    (Poisson(f=1, bcs=[Dirichlet(0, on=first_triangle)]), two_triangles, "several parts"),
    (Helmholtz(f=1, k=0, bcs=[]), square, "no Dirichlet condition"),
    (Helmholtz(f=1, k=np.inf), square, "k has NaN or infinite"),
    (Elasticity(f=0, lam=1, mu=0), square, "mu must be positive"),
    (Elasticity(f=0, lam=-1, mu=1), square, r"2 mu \+ 2 lam must be positive"),
    (Elasticity(f=0, lam=np.inf, mu=1), square, "lam has NaN or infinite"),
    (Elasticity(f=1, lam=1, mu=1), square, r"f must be of shape \(2,\)"),
    (Elasticity(f=0, lam=1, mu=1, form="mixed"), square, "form must be"),
    (Elasticity(f=(0, 1), lam=1, mu=1, bcs=[Neumann(0)]), square, "net force"),
    (Elasticity(f=0, lam=1, mu=1, bcs=[Dirichlet(1)]), square, r"must be of shape \(2,\)"),
    (Maxwell(f=0, c=1), square, "needs a 3D mesh"),
    (Maxwell(f=0, c=lambda x: x[0] - 0.5), cube, "c must be positive or zero everywhere, or"),
    (Maxwell(f=(1, 0), c=1), cube, r"f must be of shape \(3,\)"),
    (Stokes(nu=-1), square, "nu must be positive"),
    (Stokes(bcs=[Dirichlet({"left": (1, 0), (2, 3, 4): 0})]), square, "net outflow -1"),
    (Stokes(), two_triangles, "several parts"),
    (Parabolic(a=0), strip, "a must be positive"),
    (Parabolic(c=-1), strip, "c must not be negative"),
    (Parabolic(b=(1, 1)), strip, r"b must be of shape \(1,\)"),
    (Parabolic(u0=np.nan), strip, "u0 has NaN"),
    (Parabolic(bcs=[Dirichlet(0, on="initial")]), strip, "initial or final time"),
    (Parabolic(), two_triangles, r"no facet at the time x\[0\] = 3"),
    (Wave(speed=0), strip, "speed must be positive"),
    (Wave(sigma0=(1, 0, 0)), cube, r"sigma0 must be of shape \(2,\)"),
    (OptimalControl(Wave(), 1, 1), strip, "state must be.*got Wave"),
    (OptimalControl(Poisson(), 1, 0), square, "regularization must be a positive"),
    (OptimalControl(Poisson(), None, 1), square, "target may be None only"),
    (OptimalControl(Stokes(), 1, 1), square, r"target must be of shape \(2,\)"),
    (OptimalControl(Poisson(), 1, 1, final_target=1), square, "needs a Parabolic"),
    (OptimalControl(Poisson(), 1, 1, region=lambda x: x[0] > 2), square, "holds no cell"),
    (OptimalControl(Poisson(bcs=LEFT), 1, 1, bcs=LEFT), square, "bcs is given twice"),
    (OptimalControl(Parabolic(), 1, 1, initial_regularization=0), strip, "initial_regul"),
]


@pytest.mark.parametrize(("problem", "domain", "message"), REFUSALS, ids=[r[2] for r in REFUSALS])
def test_ill_posed_input_is_named(problem, domain, message):
    with pytest.raises(fosls.InputError, match=message):
        fosls.solve(problem, domain())


@pytest.mark.parametrize("degree", [0, 1.5, True])
def test_the_degree_is_a_positive_integer(degree):
    with pytest.raises(fosls.InputError, match="degree must be"):
        fosls.solve(Poisson(), square(), degree=degree)


def test_a_function_on_a_foreign_mesh():
    foreign = dolfinx.fem.Function(dolfinx.fem.functionspace(square().mesh, ("P", 1)))
    with pytest.raises(fosls.InputError, match=r"f: .*mesh"):
        fosls.solve(Poisson(f=foreign), square())


def test_three_space_dimensions_and_time():
    for build in (lambda: fosls.extrude(cube()), lambda: fosls.space_time_box((2, 2, 2))):
        with pytest.raises(fosls.UnsupportedError, match="4D mesh"):
            build()


H1, Hcurl, Hdiv, L2 = fosls.H1(), fosls.Hcurl(), fosls.Hdiv(), fosls.L2()
BAD_RESIDUALS = [
    (H1, lambda u: u**2 - 1, "not affine in 'u'"),
    (H1, lambda u: u * ufl.grad(u), "not affine in 'u'"),
    (H1, lambda u: ufl.sin(u), "not affine in 'u'"),
    (H1, lambda u: abs(u), "not affine in 'u'"),
    (H1, lambda u: u + ufl.sign(u), "not affine in 'u'"),
    (H1, lambda u: ufl.max_value(u, 0), "not affine in 'u'"),
    (H1, lambda u: u + ufl.div(ufl.grad(u)), "derivative of 'u' that H1 does not have"),
    (L2, lambda u: u + u.dx(0), "derivative of 'u' that L2 does not have"),
    (Hdiv, lambda u: ufl.grad(u), "derivative of 'u' that Hdiv does not have"),
    (Hdiv, lambda u: ufl.curl(u), "derivative of 'u' that Hdiv does not have"),
    (Hdiv, lambda u: u[0].dx(0), "derivative of 'u' that Hdiv does not have"),
    (Hcurl, lambda u: ufl.div(u), "derivative of 'u' that Hcurl does not have"),
    (H1, lambda u: ufl.as_ufl(1.0), "'u' appears in no residual"),
    (H1, lambda u: u * ufl.dx, "must be a UFL expression"),
    (H1, lambda u: (ufl.jump(u), ufl.dS), "only dx and ds"),
]


@pytest.mark.parametrize(("space", "residual", "message"), BAD_RESIDUALS)
def test_a_bad_residual_is_named(space, residual, message):
    system = fosls.System({"u": space}, lambda domain, u: [residual(u)])
    with pytest.raises(fosls.InputError, match=message):
        fosls.solve(system, square())


def test_div_and_curl_may_be_spelled_out():
    def residuals(domain, v, w):
        x = ufl.SpatialCoordinate(domain.mesh)
        div = sum(ufl.exp(3 * x[0]) * v[i].dx(i) * 2 for i in range(2))
        return [v, w, div, w[1].dx(0) - w[0].dx(1)]

    system = fosls.System({"v": Hdiv, "w": Hcurl}, residuals)
    assert len(system.discretize(square()).residuals) == 4
