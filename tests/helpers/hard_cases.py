"""Problems on which plain least squares is far off, each beside a Galerkin solve.

Run as a script, this prints the table of docs/benchmarks/accuracy.md.
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from galerkin import Diffusion, Elastic, Flow, Maxwell, integral

import dolfinx_fosls as fosls
from dolfinx_fosls.mesh.arrays import domain_from_arrays


@dataclass
class Case:
    """`exact` is a UFL callable of x. Without it, Galerkin on a finer mesh and degree is true."""

    physics: object
    domain: Callable
    exact: Callable | None = None

    def errors(self, domain, degree, *functions):
        """The energy norm of each function's error, over that of the solution."""
        if self.exact:
            fine = fosls.refine(domain, bisections=2) if domain.dim == 2 else domain
            truth = ufl.as_tensor(self.exact(ufl.SpatialCoordinate(fine.mesh)))
        else:
            fine = fosls.refine(domain, bisections=domain.dim)
            truth = self.physics.solve(fine, degree + (2 if domain.dim == 2 else 1))
        size = self.physics.norm(fine, truth)
        return [self.physics.norm(fine, truth - fine.carry(u)) / size for u in functions]


@dataclass
class Row:
    galerkin: float
    error: float
    claimed: float
    warning: str
    solution: object


def measure(case, degree, **options):
    domain = case.domain()
    with warnings.catch_warnings(record=True, action="always", category=fosls.FoslsWarning) as said:
        solution = fosls.solve(case.physics.problem(**options), domain, degree)
    errors = case.errors(domain, degree, case.physics.solve(domain, degree), solution["u"])
    return Row(*errors, solution.relative_error, " ".join(str(w.message) for w in said), solution)


def strip(cells, length, height=1.0):
    return lambda: fosls.rectangle(cells, (0, 0), (length, height))


def without(cells, upper, is_hole, move=lambda points: points):
    """A rectangle less the cells whose centres `is_hole` selects."""

    def make():
        axes = [np.linspace(0, side, count + 1) for side, count in zip(upper, cells, strict=True)]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
        corner = np.arange(len(points)).reshape(cells[0] + 1, -1)[:-1, :-1].ravel()
        across = corner + cells[1] + 2
        kept = ~is_hole((points[corner] + points[across]).T / 2)
        corner, across = corner[kept], across[kept]
        triangles = np.r_[np.c_[corner, across - 1, across], np.c_[corner, across, corner + 1]]
        used, triangles = np.unique(triangles, return_inverse=True)
        return domain_from_arrays(MPI.COMM_WORLD, move(points[used]), triangles.reshape(-1, 3))

    return make


def round_hole(points):
    """Bend the square of half-width 0.125 around (0.5, 0.5) into a circle."""
    offset = points - 0.5
    box, radius = np.abs(offset).max(axis=1), np.linalg.norm(offset, axis=1)
    share = np.clip((0.375 - box) / 0.25, 0, 1)
    return 0.5 + offset * (1 + share * (box / radius - 1))[:, None]


def at(axis, value):
    return lambda x: np.isclose(x[axis], value)


def in_centre(inside, outside):
    def coefficient(x):
        distance = ufl.max_value(abs(x[0] - 0.5), abs(x[1] - 0.5))
        return ufl.conditional(distance < 0.25, inside, outside)

    return coefficient


def inflow(x):
    return (4 * x[1] * (1 - x[1]), *[0] * (len(x) - 1))


def channel_walls(length):
    """The parabola on the inlet, and rest on all walls but the outlet."""

    def velocity(x):
        return (ufl.conditional(x[0] < 1e-9, inflow(x)[0], 0), 0)

    def is_wall(x):
        return (x[0] < length - 1e-9) | at(1, 0)(x) | at(1, 1)(x)

    return [(velocity, is_wall)]


def manufactured(exact, domain, k=None):
    def source(x):
        return -ufl.div(ufl.grad(exact(x))) - (k or 0) ** 2 * exact(x)

    return Case(Diffusion(f=source, k=k, dirichlet=[(exact, None)]), domain, exact)


def peak(x):
    return ufl.exp(-1000 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))


def front(x):
    return ufl.atan(50 * (ufl.sqrt((x[0] + 0.05) ** 2 + (x[1] + 0.05) ** 2) - 0.7))


def plane_wave(k):
    return lambda x: ufl.cos(k * (0.8 * x[0] + 0.6 * x[1]))


def cavity(c, n):
    def exact(x):
        s = [ufl.sin(ufl.pi * x[i]) for i in range(3)]
        return ufl.as_vector([s[1] * s[2] * (1 + x[0]), s[0] * s[2], x[0] * s[0] * s[1]])

    def source(x):
        return ufl.curl(ufl.curl(exact(x))) + c * exact(x)

    return Case(Maxwell(f=source, c=c), lambda: fosls.box(n), exact)


KELLOGG_CONTRAST, KELLOGG_NORM = 161.4476387975881, 0.5650115438


def kellogg_coefficient(x):
    return ufl.conditional(x[0] * x[1] > 0, KELLOGG_CONTRAST, 1.0)


def kellogg_solution(x):
    power, rho, sigma, half = 0.1, np.pi / 4, -14.92256510455152, np.pi / 2
    angle = ufl.atan2(x[1], x[0])
    angle = ufl.conditional(angle < 0, angle + 2 * np.pi, angle)
    factors = np.cos(power * np.array([half - sigma, rho, sigma, half - rho]))
    shifts = [half - rho, np.pi - sigma, np.pi + rho, 3 * half + sigma]
    pieces = [
        a * ufl.cos(power * (angle - s)) for a, s in zip(factors.tolist(), shifts, strict=True)
    ]
    value = pieces[3]
    for quadrant in (2, 1, 0):
        value = ufl.conditional(angle < (quadrant + 1) * half, pieces[quadrant], value)
    return (x[0] ** 2 + x[1] ** 2) ** (power / 2) * value


class Kellogg(Case):
    def errors(self, domain, degree, *functions):
        """No quadrature resolves the origin, so the mixed term is moved to the boundary."""
        x, normal = ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh)
        flux = kellogg_coefficient(x) * ufl.dot(ufl.grad(kellogg_solution(x)), normal)
        squares = [
            KELLOGG_NORM**2
            - 2 * integral(domain, flux * u * ufl.ds(degree=12))
            + self.physics.norm(domain, u) ** 2
            for u in functions
        ]
        return np.sqrt(squares) / KELLOGG_NORM


STEEL = {"lam": 210e9 * 0.3 / 1.3 / 0.4, "mu": 210e9 / 2.6}
CLAMPED = [(0.0, "left")]
INCLUSION = in_centre(1e3, 1.0)
LEFT_TO_RIGHT = [(0.0, "left"), (1.0, "right")]

CASES = {
    "cantilever 50:1": Case(
        Elastic(f=(0, -7.7e4), dirichlet=CLAMPED, **STEEL), strip((200, 4), 1.0, 0.02)
    ),
    "cantilever 100:1": Case(
        Elastic(f=(0, -7.7e4), dirichlet=CLAMPED, **STEEL), strip((200, 2), 1.0, 0.01)
    ),
    "beam 20:1 in 3D": Case(
        Elastic(f=(0, 0, -7.7e4), dirichlet=CLAMPED, **STEEL),
        lambda: fosls.box((20, 2, 2), (0, 0, 0), (1, 0.05, 0.05)),
    ),
    "plate 20:1 in 3D": Case(
        Elastic(f=(0, 0, -7.7e4), dirichlet=CLAMPED, **STEEL),
        lambda: fosls.box((8, 8, 1), (0, 0, 0), (1, 1, 0.05)),
    ),
    "stiff inclusion": Case(
        Elastic(lam=INCLUSION, mu=INCLUSION, dirichlet=CLAMPED, neumann=[((0.0, 1.0), "right")]),
        lambda: fosls.rectangle(16),
    ),
    "copper with an air pocket": Case(
        Diffusion(a=in_centre(0.026, 400.0), dirichlet=LEFT_TO_RIGHT), lambda: fosls.rectangle(16)
    ),
    "copper in insulation": Case(
        Diffusion(f=1.0, a=in_centre(400.0, 0.026), dirichlet=CLAMPED), lambda: fosls.rectangle(16)
    ),
    "channel 10:1": Case(Flow(dirichlet=channel_walls(10)), strip((60, 6), 10)),
    "channel 50:1": Case(Flow(dirichlet=channel_walls(50)), strip((100, 4), 50)),
    "contraction 4:1": Case(
        Flow(
            dirichlet=[
                (channel_walls(4)[0][0], lambda x: (x[0] < 4 - 1e-9) | (abs(x[1] - 0.5) > 0.12))
            ]
        ),
        without((48, 16), (4, 1), lambda x: (x[0] > 2) & (abs(x[1] - 0.5) > 0.125)),
    ),
    "flow past a cylinder": Case(
        Flow(nu=1e-3, dirichlet=channel_walls(3)),
        without((48, 16), (3, 1), lambda x: abs(x - 0.5).max(axis=0) < 0.125, round_hole),
    ),
    "strip 100:1, cooled all round": Case(
        Diffusion(f=1.0, dirichlet=[(0.0, None)]), strip((200, 4), 100)
    ),
    "strip 1000:1, cooled at one end": Case(
        Diffusion(f=lambda x: ufl.exp(x[0] / 300), dirichlet=CLAMPED), strip((50, 2), 1000)
    ),
    "plane wave, k = 10": manufactured(plane_wave(10), lambda: fosls.rectangle(32), k=10.0),
    "plane wave, k = 30": manufactured(plane_wave(30), lambda: fosls.rectangle(48), k=30.0),
    "waves in a hard duct": Case(
        Diffusion(k=6.0, dirichlet=[(1.0, "left")]), strip((96, 8), 4.0, 0.4)
    ),
    "Maxwell cavity, c = -10": cavity(-10.0, 4),
    "Maxwell cavity, c = -25": cavity(-25.0, 5),
    "Maxwell, c = 1": cavity(1.0, 4),
    "Kellogg": Kellogg(
        Diffusion(a=kellogg_coefficient, dirichlet=[(kellogg_solution, None)]),
        lambda: fosls.rectangle(16, (-1, -1), (1, 1)),
    ),
    "NIST's peak": manufactured(peak, lambda: fosls.rectangle(32)),
    "NIST's front": manufactured(front, lambda: fosls.rectangle(32)),
}

if __name__ == "__main__":
    print("| Problem | Degree | Galerkin's error | Ours | `relative_error` | Warns |")
    print("|---|---|---|---|---|---|")
    for name, case in CASES.items():
        for degree in (1, 2) if any(word in name for word in sys.argv[1:] or [""]) else ():
            row = measure(case, degree)
            figures = (f"{100 * x:.3g}%" for x in (row.galerkin, row.error, row.claimed))
            cells = [name, str(degree), *figures, "yes" * bool(row.warning)]
            print(f"| {' | '.join(cells)} |", flush=True)
