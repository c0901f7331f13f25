"""Problems with known solutions, in any units. SymPy derives the data from the solution.

All data is NumPy code, so that cases of one PDE, dimension and degree share their forms.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

from mpi4py import MPI

import dolfinx
import numpy as np
import sympy as sp
from pde_oracle import Quadrature, X, numpy_code

import dolfinx_fosls as fosls


@dataclass(frozen=True)
class Units:
    """The numbers that stand for the reference length, time, material modulus and solution."""

    length: float = 1
    time: float = 1
    modulus: float = 1
    value: float = 1


PLAIN, ODD = Units(), Units(length=1e-6, time=3e3, modulus=2e11, value=5e-4)


@dataclass(frozen=True)
class Case:
    """A problem, its exact fields, meshes by number of divisions, and the parts of its norm."""

    problem: object
    exact: dict
    domain: Callable
    norm: Callable

    def solve(self, n, degree=1, comm=MPI.COMM_WORLD, **changes):
        problem = replace(self.problem, **changes)
        return fosls.solve(problem, self.domain(n, comm), degree=degree, solver="direct")

    def errors(self, solution):
        rule = Quadrature(solution.domain, solution.degree)
        return rule, {n: rule.of(solution[n]) - rule.exact(e) for n, e in self.exact.items()}

    def error(self, solution):
        """The error in the problem's natural norm, and the exact solution's norm."""
        rule, errors = self.errors(solution)
        exact = {name: rule.exact(field) for name, field in self.exact.items()}
        return rule.norm(*self.norm(**errors)), rule.norm(*self.norm(**exact))

    def relative_error(self, solution, name="u"):
        """Of one field, in L2."""
        rule = Quadrature(solution.domain, solution.degree)
        exact = rule.exact(self.exact[name]).value
        return rule.norm(rule.of(solution[name]).value - exact) / rule.norm(exact)


def grad(u, x):
    return sp.Matrix([sp.diff(u, s) for s in x])


def div(v, x):
    return sum(sp.diff(v[i], s) for i, s in enumerate(x))


def row_div(m, x):
    return sp.Matrix([div(m[i, :], x) for i in range(len(x))])


def curl(v):
    return sp.Matrix([sp.diff(v[i - 1], X[i - 2]) - sp.diff(v[i - 2], X[i - 1]) for i in range(3)])


def strain(u, x):
    return (u.jacobian(x) + u.jacobian(x).T) / 2


def vector(v):
    return numpy_code(list(v))


def smooth(y, shift=0):
    """A function without symmetry and without zeros on the boundary."""
    return sp.sin(1 + shift + sum((2 - i / 2) * s for i, s in enumerate(y))) * sp.exp(
        y[shift - 1] / 2
    )


def bubble(y):
    return sp.prod(sp.sin(sp.pi * s) for s in y)


def _space(dim, units):
    """Coordinates, the same without unit, and meshes of the unit square or cube."""
    build = fosls.rectangle if dim == 2 else fosls.box
    y = [s / units.length for s in X[:dim]]
    return X[:dim], y, lambda n, comm: build(n, upper=[units.length] * dim, comm=comm)


def _space_time(dim, units):
    """Spatial coordinates, (t, x) without unit, and meshes of the unit box."""
    x = X[1 : dim + 1]

    def domain(n, comm):
        return fosls.space_time_box([n] * dim, 0, units.length, T=units.time, comm=comm)

    return x, [X[0] / units.time, *(s / units.length for s in x)], domain


def _conditions(dim, value, flux, mixed):
    if not mixed:
        return [fosls.Dirichlet(value)]
    natural = ["right", "top"] if dim > 1 else ["right"]
    others = [["left"], ["left", "bottom"], ["left", "bottom", "front", "back"]][dim - 1]
    return [fosls.Dirichlet(value, on=others), fosls.Neumann(flux, on=natural)]


def _matrix(dim):
    return np.array([[2, 0.5, 0.2], [0.5, 1, -0.3], [0.2, -0.3, 1.5]])[:dim, :dim]


def _h1_hdiv(u, sigma, p=None):
    return [u.grad, sigma.value, sigma.div, *([p.value] if p else [])]


@functools.cache
def poisson(dim, units=PLAIN, *, matrix=False, mixed=True, shape=smooth):
    x, y, domain = _space(dim, units)
    a = units.modulus * (_matrix(dim) if matrix else 1.0)
    u = units.value * shape(y)
    sigma = (sp.Matrix(a) if matrix else a) * grad(u, x)
    bcs = _conditions(dim, numpy_code(u), vector(sigma), mixed)
    problem = fosls.Poisson(f=numpy_code(-div(sigma, x)), a=a, bcs=bcs)

    def norm(u, sigma):
        root = np.linalg.cholesky(np.dot(a, np.eye(dim)))
        lowest = np.linalg.eigvalsh(root @ root.T)[0]
        return [u.grad @ root, sigma.value @ np.linalg.inv(root).T, sigma.div / lowest**0.5]

    return Case(problem, {"u": u, "sigma": list(sigma)}, domain, norm)


@functools.cache
def helmholtz(dim, units=PLAIN, *, k=1.0, mixed=True, shape=smooth):
    x, y, domain = _space(dim, units)
    u, k = units.value * shape(y), k / units.length
    sigma = grad(u, x)
    bcs = _conditions(dim, numpy_code(u), vector(sigma), mixed)
    problem = fosls.Helmholtz(f=numpy_code(-div(sigma, x) - k**2 * u), k=k, bcs=bcs)
    return Case(problem, {"u": u, "sigma": list(sigma)}, domain, _h1_hdiv)


def _swirl(potential, x):
    """A field without divergence."""
    return curl([0, 0, potential])[:2, :] if len(x) == 2 else curl([potential, 0, 2 * potential])


@functools.cache
def elasticity(dim, units=PLAIN, *, lam=1.0, enclosed=False):
    x, y, domain = _space(dim, units)
    if enclosed:
        u = units.length * _swirl(bubble(y) ** 2, x) + bubble(y) * sp.ones(dim, 1) / lam
        volume = div(bubble(y) * sp.ones(dim, 1), x)
    else:
        u = sp.Matrix([smooth(y, i) for i in range(dim)])
        volume = lam * div(u, x)
    u, volume = units.value * u, units.value * volume
    sigma = units.modulus * (2 * strain(u, x) + volume * sp.eye(dim))
    bcs = None if enclosed else _conditions(dim, vector(u), numpy_code(sigma), True)
    f, mu = vector(-row_div(sigma, x)), units.modulus
    problem = fosls.Elasticity(f=f, lam=lam * mu, mu=mu, bcs=bcs)
    return Case(problem, {"u": list(u), "sigma": sigma}, domain, _h1_hdiv)


def _flow(potential, pressure, x, units):
    u = units.value * units.length * _swirl(potential, x)
    p = units.value * units.modulus / units.length * pressure
    return u, 2 * units.modulus * strain(u, x) - p * sp.eye(len(x)), p


@functools.cache
def stokes(dim, units=PLAIN, *, mixed=True):
    x, y, domain = _space(dim, units)
    u, sigma, p = _flow(smooth(y), 4 * sp.cos(sp.pi * y[0]) * sp.exp(y[1]), x, units)
    bcs = _conditions(dim, vector(u), numpy_code(sigma), mixed)
    problem = fosls.Stokes(f=vector(-row_div(sigma, x)), nu=units.modulus, bcs=bcs)
    return Case(problem, {"u": list(u), "sigma": sigma, "p": p}, domain, _h1_hdiv)


def _hcurl(u, sigma):
    return [u.value, u.curl, sigma.value, sigma.curl]


def waves(y):
    return [smooth(y, i) for i in range(3)]


def cavity(y):
    """A field without tangential part on the unit cube's boundary."""
    return [(i + y[i]) * bubble([y[i - 1], y[i - 2]]) for i in range(3)]


@functools.cache
def maxwell(dim=3, units=PLAIN, *, c=1.0, variable=False, shape=waves):
    _, y, domain = _space(dim, units)
    u = units.value * sp.Matrix(shape(y))
    c = c / units.length**2 * (1 + 3 * y[0] * y[1] if variable else 1)
    bcs = _conditions(3, vector(u), vector(curl(u)), True) if shape is waves else None
    f = vector(curl(curl(u)) + c * u)
    problem = fosls.Maxwell(f=f, c=numpy_code(c) if variable else c, bcs=bcs)
    return Case(problem, {"u": list(u), "sigma": list(curl(u))}, domain, _hcurl)


def _heat_norm(u, sigma):
    return [u.grad_x, sigma.value, u.dt + sigma.div_x]


def _transport(dim, units, general, a=1.0):
    """The coefficients a, b and c."""
    a = units.length**2 / units.time * (_matrix(dim) if general else a * np.eye(dim))
    b = units.length / units.time * np.array([1.0, -0.5][:dim])
    return a, general * b, general / units.time


@functools.cache
def parabolic(dim, units=PLAIN, *, general=True, mixed=True, a=1.0):
    x, y, domain = _space_time(dim, units)
    a, b, c = _transport(dim, units, general, a)
    u = units.value * smooth(y)
    flux = sp.Matrix(a) * grad(u, x)
    f = u.diff(X[0]) - div(flux, x) + grad(u, x).dot(b) + c * u
    bcs = _conditions(dim, numpy_code(u), vector(flux), mixed)
    problem = fosls.Parabolic(f=numpy_code(f), u0=numpy_code(u), a=a, b=b, c=c, bcs=bcs)
    return Case(problem, {"u": u, "sigma": list(-flux)}, domain, _heat_norm)


@functools.cache
def wave(dim, units=PLAIN, *, speed=2.0, mixed=True):
    x, y, domain = _space_time(dim, units)
    c = speed * units.length / units.time
    v = units.value / units.time * smooth(y)
    sigma = units.value / units.length * sp.Matrix([smooth(y, i + 1) for i in range(dim)])
    problem = fosls.Wave(
        f=numpy_code(v.diff(X[0]) - c**2 * div(sigma, x)),
        g=vector(sigma.diff(X[0]) - grad(v, x)),
        v0=numpy_code(v),
        sigma0=vector(sigma),
        speed=c,
        bcs=_conditions(dim, numpy_code(v), vector(sigma), mixed),
    )

    def norm(v, sigma):
        return [v.value, sigma.value, v.dt - c**2 * sigma.div_x, sigma.dt - v.grad_x]

    return Case(problem, {"v": v, "sigma": list(sigma)}, domain, norm)


def _controlled(state, source, adjoint, target, price, norm=None, **options):
    """The state case, with f such that the control -adjoint_u / price belongs to its solution."""
    problem = fosls.OptimalControl(replace(state.problem, **source), target, price, **options)
    exact = {**state.exact, **{f"adjoint_{name}": field for name, field in adjoint.items()}}

    def both(**fields):
        duals = {name: fields.pop(f"adjoint_{name}") for name in adjoint}
        return [*state.norm(**fields), *(norm or state.norm)(**duals)]

    return Case(problem, exact, state.domain, both)


def _with_control(state, p, price):
    f, push = state.problem.f, numpy_code(p)
    return {"f": lambda x: f(x) + push(x) / price}


@functools.cache
def poisson_control(dim, units=PLAIN, *, price=1.0):
    x, y, _ = _space(dim, units)
    state, stiffness = poisson(dim, units), units.modulus / units.length**2
    p = units.value / stiffness * price**0.5 * _hump(y)
    flux = units.modulus * grad(p, x)
    target, price = numpy_code(state.exact["u"] + div(flux, x)), price / stiffness**2
    adjoint = {"u": p, "sigma": list(flux)}
    return _controlled(state, _with_control(state, p, price), adjoint, target, price)


def _hump(y):
    """Zero on the Dirichlet sides, and flat on the Neumann sides, of `_conditions`."""
    sides = [sp.sin(sp.pi * s / 2) for s in y]
    return sp.prod(sides if len(y) < 3 else [sides[0], bubble(y[1:2]), sides[2]])


@functools.cache
def maxwell_control(dim, units=PLAIN, *, price=1.0):
    _, y, _ = _space(dim, units)
    state, stiffness = maxwell(dim, units, shape=cavity), units.length**-2
    p = units.value / stiffness * sp.Matrix(cavity(y)) / -4
    target = vector(sp.Matrix(state.exact["u"]) - curl(curl(p)) - stiffness * p)
    adjoint, price = {"u": list(p), "sigma": list(curl(p))}, price / stiffness**2
    return _controlled(state, _with_control(state, list(p), price), adjoint, target, price)


@functools.cache
def stokes_control(dim, units=PLAIN, *, price=1.0):
    x, y, _ = _space(dim, units)
    state, stiffness = stokes(dim, units, mixed=False), units.modulus / units.length**2
    scaled = replace(units, value=units.value / stiffness)
    w, stress, r = _flow(sp.prod(4 * s * (1 - s) for s in y) ** 2 / 16, y[0] - 0.5, x, scaled)
    target = vector(sp.Matrix(state.exact["u"]) + row_div(stress, x))
    adjoint, price = {"u": list(w), "sigma": stress, "p": r}, price / stiffness**2
    return _controlled(state, _with_control(state, list(w), price), adjoint, target, price)


@functools.cache
def heat_control(dim, units=PLAIN, *, price=1.0, initial=True, general=True, mixed=True):
    x, y, _ = _space_time(dim, units)
    state = parabolic(dim, units, general=general, mixed=mixed)
    a, b, c = _transport(dim, units, general)
    u = state.exact["u"]
    p = units.value * units.time * price**0.5 * sp.exp(-y[0]) * bubble(y[1:]) ** (1 + mixed)
    flux = sp.Matrix(a) * grad(p, x) + sp.Matrix(b) * p
    target = numpy_code(u + p.diff(X[0]) + div(flux, x) - c * p)
    price *= units.time**2
    source = _with_control(state, p, price)
    if initial:
        source["u0"] = numpy_code(u + p / units.time)
    return _controlled(
        state,
        source,
        {"u": p, "sigma": list(flux)},
        target,
        price,
        final_target=numpy_code(u - p / units.time),
        final_weight=units.time,
        initial_regularization=units.time if initial else None,
    )


def _family(build, dim, degree, **options):
    return lambda units=PLAIN: (build(dim, units, **options), degree)


# Each compiles forms of its own, so the other tests keep to these.
FAMILIES = {
    "poisson-2d-1": _family(poisson, 2, 1),
    "poisson-2d-2-matrix": _family(poisson, 2, 2, matrix=True),
    "poisson-2d-3": _family(poisson, 2, 3),
    "poisson-3d-1-matrix": _family(poisson, 3, 1, matrix=True),
    "poisson-3d-2": _family(poisson, 3, 2),
    "poisson-3d-3": _family(poisson, 3, 3),
    **{
        f"helmholtz-{d}d-{k}": _family(helmholtz, d, k)
        for d, k in [(2, 1), (2, 2), (2, 3), (3, 1), (3, 3)]
    },
    "elasticity-2d-1": _family(elasticity, 2, 1, lam=2.0),
    "elasticity-2d-2": _family(elasticity, 2, 2, lam=2.0),
    "elasticity-3d-1": _family(elasticity, 3, 1, lam=2.0),
    "maxwell-1": _family(maxwell, 3, 1),
    "maxwell-1-variable": _family(maxwell, 3, 1, variable=True),
    "maxwell-2-harmonic": _family(maxwell, 3, 2, c=-1.0),
    "stokes-2d-1": _family(stokes, 2, 1, mixed=False),
    "stokes-2d-2": _family(stokes, 2, 2),
    "stokes-3d-1": _family(stokes, 3, 1),
    "parabolic-1+1-1": _family(parabolic, 1, 1, mixed=False),
    "parabolic-1+1-2": _family(parabolic, 1, 2),
    "parabolic-2+1-1": _family(parabolic, 2, 1),
    "wave-1+1-1": _family(wave, 1, 1, mixed=False),
    "wave-1+1-2": _family(wave, 1, 2),
    "wave-2+1-1": _family(wave, 2, 1),
    "control-poisson-1": _family(poisson_control, 2, 1, price=0.01),
    "control-maxwell-1": _family(maxwell_control, 3, 1),
    "control-stokes-1": _family(stokes_control, 2, 1),
    "control-heat-1": _family(heat_control, 1, 1, mixed=False),
    "control-heat-2": _family(heat_control, 1, 2, initial=False),
}


def two_materials(n=4):
    """The unit square: "soft" (tag 1) for x < 1/2 and "hard" (tag 2) beyond."""
    plain = fosls.rectangle(n)
    values = np.full(len(plain.cells()), 2, dtype=np.int32)
    values[plain.cells(lambda x: x[0] < 0.5)] = 1
    tags = dolfinx.mesh.meshtags(plain.mesh, 2, plain.cells(), values)
    return fosls.Domain(
        plain.mesh, tags, plain.facet_tags, {"soft": 1, "hard": 2}, plain.facet_names
    )
