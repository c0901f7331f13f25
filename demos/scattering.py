"""A plane wave scattered by a sound-soft cylinder of radius 1.

    -div grad u - k^2 u = 0,    u = -exp(i k x) at r = 1,    du/dn - i k u = 0 at r = 4.

u is the scattered wave. It is complex, so the solution holds its real and imaginary parts. Both
circles start as polygons, and refinement moves them onto their true shape until the error is 1%.
The same problem has a series in Hankel functions, which checks the result.

Run: mpirun -n 2 python demos/scattering.py
"""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
from scipy.special import h1vp, h2vp, hankel1, hankel2, jv

import dolfinx_fosls as fosls

K, RADIUS = 4.0, 4.0


def obstacle(x):
    return np.hypot(x[0], x[1]) < 1.1


def outer(x):
    return np.hypot(x[0], x[1]) > 0.9 * RADIUS


def ring(around=32, across=6):
    angles = np.exp(2j * np.pi * np.arange(around) / around)
    z = np.outer(np.geomspace(1, RADIUS, across + 1), angles)
    here = np.arange(z.size).reshape(z.shape)
    ahead = np.roll(here, -1, axis=1)
    corners = np.stack([here[:-1], ahead[:-1], ahead[1:], here[1:]], axis=-1)
    points = np.column_stack([z.real.ravel(), z.imag.ravel()])
    cells = corners[..., [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    mine = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_WORLD, cells[mine], element, points[mine])
    domain = fosls.Domain(mesh).follow(obstacle, lambda x: x / np.hypot(x[0], x[1]))
    return domain.follow(outer, lambda x: RADIUS * x / np.hypot(x[0], x[1]))


def series(r, angle):
    """Each mode is an outgoing wave, and the little of it that the outer circle reflects."""
    n, far = np.arange(-20, 21)[:, None], K * RADIUS
    echo = -(h1vp(n, far) - 1j * hankel1(n, far)) / (h2vp(n, far) - 1j * hankel2(n, far))
    inner, here = (hankel1(n, z) + echo * hankel2(n, z) for z in (K, K * r))
    return -(1j**n * jv(n, K) * here / inner * np.exp(1j * n * angle)).sum(axis=0)


def main(output="output", accuracy=0.01):
    bcs = [fosls.Dirichlet(lambda x: -np.exp(1j * K * x[0]), obstacle), fosls.Absorbing(on=outer)]
    problem = fosls.Helmholtz(f=0.0, k=K, bcs=bcs)
    solution = fosls.adapt(problem, ring(), degree=3, accuracy=accuracy).solution
    solution.plot(Path(output) / "scattering.png")

    net = fosls.to_torch(solution["u"])
    r, angle = np.random.default_rng(0).uniform((1, 0), (0.99 * RADIUS, 2 * np.pi), (1000, 2)).T
    values = net(np.column_stack([r * np.cos(angle), r * np.sin(angle)])).detach().numpy()
    error = np.abs(values @ (1, 1j) - series(r, angle)).max()
    results = {"relative error": solution.relative_error, "largest error": error}
    if MPI.COMM_WORLD.rank == 0:
        net.save(Path(output) / "scattering.safetensors")
        print(*(f"{name}: {value:.6g}" for name, value in results.items()), sep="\n")
    return results


if __name__ == "__main__":
    main()
