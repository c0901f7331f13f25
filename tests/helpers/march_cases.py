"""Problems with known solutions for `march`, and their true errors as DOLFINx integrates them."""

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem

import dolfinx_fosls as fosls
from dolfinx_fosls.problems.data.evaluation import evaluate
from dolfinx_fosls.problems.forms.compiler import compile_expression
from dolfinx_fosls.problems.physics.spacetime import div_x, dt, grad_x


def at(data, x):
    value = data(x) if callable(data) else data
    return ufl.as_tensor(np.array(value).tolist()) if isinstance(value, list | tuple) else value


def heat_with(u, a=1.0, b=None, c=0.0, capacity=1.0, bcs=None):
    """The problem that `u` solves; by default with its values on the whole boundary."""

    def f(x):
        carried = 0 if b is None else ufl.dot(at(b, x), grad_x(u(x)))
        conducted = div_x(at(a, x) * grad_x(u(x)))
        return at(capacity, x) * dt(u(x)) - conducted + carried + at(c, x) * u(x)

    bcs = [fosls.Dirichlet(u)] if bcs is None else bcs
    return fosls.Parabolic(f, u, a, 0.0 if b is None else b, c, capacity=capacity, bcs=bcs)


def wave_with(v, sigma, speed=1.0, bcs=None):
    """The problem that `v` and `sigma` solve."""
    return fosls.Wave(
        f=lambda x: dt(v(x)) - at(speed, x) ** 2 * div_x(sigma(x)),
        g=lambda x: dt(sigma(x)) - grad_x(v(x)),
        v0=v,
        sigma0=sigma,
        speed=speed,
        bcs=[fosls.Dirichlet(v)] if bcs is None else bcs,
    )


def bump(x, axes=None):
    """The lowest mode of the unit cube, along some axes of (t, x)."""
    return np.prod([ufl.sin(np.pi * x[i]) for i in axes or range(1, len(x))])


class Probe:
    """Values of a run's fields at quadrature points of its mesh, by DOLFINx."""

    def __init__(self, run):
        self.run, self.mesh, dim = run, run.domain.mesh, run.domain.dim
        points, weights = basix.make_quadrature(self.mesh.basix_cell(), 2 * run.degree + 3)
        self.cells = np.arange(self.mesh.topology.index_map(dim).size_local, dtype=np.int32)
        corners = self.mesh.geometry.x[self.mesh.geometry.dofmaps[0][self.cells], :dim]
        edges = corners[:, 1:] - corners[:, :1]
        self.x = (corners[:, :1] + points @ edges).reshape(-1, dim).T
        self.weights = np.outer(np.abs(np.linalg.det(edges)), weights).ravel()
        self.functions = [fem.Function(space) for space in run.spaces.values()]
        self._expressions = {}
        u, sigma = self.functions
        parts = ufl.as_vector([u, *ufl.grad(u), *sigma, ufl.div(sigma)])
        self.expression, self.dim = compile_expression(self.mesh, parts, points), dim

    def __call__(self, time):
        """u, its gradient, sigma and its divergence, with the points along the last axis."""
        for function, field in zip(self.functions, self.run.at(time).fields.values(), strict=True):
            function.x.array[:] = field.x.array
        values = self.expression.eval(self.mesh, self.cells).reshape(-1, 2 * self.dim + 2).T
        return values[0], values[1 : self.dim + 1], values[self.dim + 1 : -1], values[-1]

    def exact(self, function, time):
        """A UFL callable of (t, x) at the points."""
        if not callable(function):
            return function
        element = basix.ufl.element("Lagrange", "triangle", 1, shape=(self.dim + 1,))
        known = self._expressions
        if function not in known:
            expression = function(ufl.SpatialCoordinate(ufl.Mesh(element)))
            known[function] = ufl.algorithms.expand_derivatives(expression)
        return evaluate(known[function], np.c_[np.full(self.x.shape[1], time), self.x.T]).T

    def integral(self, values):
        return self.mesh.comm.allreduce(float((values * self.weights).sum()))

    def in_time(self):
        """Gauss points and weights over the kept slabs, scaled to stand for the whole run."""
        points, weights = np.polynomial.legendre.leggauss(self.run.degree + 2)
        stretch = self.run.times[-1] / sum(slab.end - slab.start for slab in self.run.slabs)
        for slab in self.run.slabs:
            half = (slab.end - slab.start) / 2
            yield from zip(slab.start + half * (points + 1), stretch * half * weights, strict=True)


def heat_error(run, u, a=1.0, capacity=1.0):
    """In the norm of `relative_error`, for a scalar a and without reaction or films."""
    probe, sums, end = Probe(run), np.zeros(2), run.times[-1]

    def gradient(x):
        return grad_x(u(x))

    for time, weight in probe.in_time():
        true = probe.exact(gradient, time)
        for i, values in enumerate((probe(time)[1] - true, true)):
            sums[i] += weight * probe.integral(probe.exact(a, time) * values**2)
    true = probe.exact(u, end)
    sums += [probe.integral(capacity * values**2) for values in (probe(end)[0] - true, true)]
    return np.sqrt(sums[0] / sums[1])


def wave_error(run, v, sigma, speed=1.0):
    """In the norm of `relative_error`."""
    probe, sums = Probe(run), np.zeros(2)
    for time, weight in probe.in_time():
        found, _, flux, _ = probe(time)
        true = np.vstack([probe.exact(v, time) / speed, probe.exact(sigma, time)])
        error = np.vstack([found / speed, flux]) - true
        sums += weight * np.array([probe.integral(error**2), probe.integral(true**2)])
    return np.sqrt(sums[0] / sums[1])


def standing_wave(dim, axes=None):
    """A free mode of the unit cube, as v and sigma, and its period."""
    frequency = np.pi * len(axes or range(dim)) ** 0.5

    def v(x):
        return ufl.cos(frequency * x[0]) * bump(x, axes)

    def sigma(x):
        return ufl.sin(frequency * x[0]) / frequency * grad_x(bump(x, axes))

    return v, sigma, 2 * np.pi / frequency


def with_time(time, x):
    return np.vstack([np.full(x.shape[1], time), x])


def distance(function, exact, time):
    """The largest difference from the interpolant of NumPy code in (t, x)."""
    expected, mesh = fem.Function(function.function_space), function.function_space.mesh
    expected.interpolate(lambda x: exact(with_time(time, x[: mesh.geometry.dim])))
    expected.x.scatter_forward()
    difference = np.abs(expected.x.array - function.x.array).max(initial=0)
    return mesh.comm.allreduce(difference, MPI.MAX)


def on_stock(dim, n=1):
    return (fosls.rectangle if dim == 2 else fosls.box)(n)


def check_polynomial(pde, dim, degree):
    """One of the degree is found exactly, with all kinds of data and conditions."""
    slope = np.random.default_rng(degree).uniform(0.2, 1, dim + 1)

    def line(x):
        return 1 + sum(float(slope[i]) * x[i] for i in range(dim + 1))

    def u(x):
        return line(x) ** degree

    if pde == "heat":
        a, name = np.eye(dim) + 0.3, "u"

        def flux(x):
            return at(a.tolist(), x) * grad_x(u(x))

        def h(x):
            return 2 + x[0] * x[2]

        def sigma(x):
            return -np.outer(a @ slope[1:], degree * line(x) ** (degree - 1))

        bcs = [
            fosls.Dirichlet(u, on=lambda x: x[1] < 1e-9),
            fosls.Robin(h, lambda x: u(x) + flux(x)[0] / h(x), on="right"),
            fosls.Neumann(flux, on=["bottom", "top", "front", "back"][: 2 * dim - 2]),
        ]
        problem = heat_with(
            u, a.tolist(), lambda x: [x[0]] * dim, lambda x: x[1] ** 2, lambda x: 2 + x[0], bcs
        )
    else:
        name = "v"

        def sigma(x):
            return [x[0] ** degree * (i + x[i + 1]) + x[1] ** (degree - 1) for i in range(dim)]

        bcs = [
            fosls.Dirichlet(u, on=["left", "bottom", "top", "front", "back"][: 2 * dim - 1]),
            fosls.Neumann(lambda x: sigma(x)[0], on="right"),
        ]
        problem = wave_with(u, lambda x: ufl.as_vector(sigma(x)), lambda x: 2 + x[0] * x[1], bcs)
    run = fosls.march(problem, on_stock(dim), T=1, degree=degree, steps=[0, 0.3, 0.62, 1])
    assert run.relative_error < 1e-7
    for time in (0, 0.3, 0.77, 1):
        assert distance(run.at(time)[name], u, time) < 1e-7
        assert distance(run.at(time)["sigma"], sigma, time) < 1e-6
