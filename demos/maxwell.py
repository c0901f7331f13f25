"""An electric field in a cube that lacks an octant, between perfect conductors.

    curl sigma + c u = f,    sigma = curl u,    u x n = 0 on the boundary.

The source belongs to u = (sin(pi y) sin(pi z), sin(pi z) sin(pi x), sin(pi x) sin(pi y)), for
which curl curl u = 2 pi^2 u. Minimise

    ||curl sigma + c u - f||^2 / c + ||curl u - sigma||^2

over Nedelec elements of degree 2. For c > 0 the root of the minimum is the error in the
energy norm, and not just an estimate of it.

Run: mpirun -n 2 python demos/maxwell.py
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np

import dolfinx_fosls as fosls

C = 10.0


def field(x):
    s = np.sin(np.pi * x)
    return np.array([s[1] * s[2], s[2] * s[0], s[0] * s[1]])


def main(output="output", n=3):
    problem = fosls.Maxwell(f=lambda x: (2 * np.pi**2 + C) * field(x), c=C)
    solution = fosls.solve(problem, fosls.fichera(n), degree=2)
    solution.plot(Path(output) / "maxwell.png", plane=(2, 0.4))

    net = fosls.to_torch(solution["u"])
    points = np.random.default_rng(0).uniform(-1, (1, 1, 0), (1000, 3))
    error = np.sqrt(np.mean((net(points).detach().numpy() - field(points.T).T) ** 2))
    results = {"relative error": solution.relative_error, "root mean square error": error}
    if MPI.COMM_WORLD.rank == 0:
        net.save(Path(output) / "maxwell.safetensors")
        print(*(f"{name}: {value:.6g}" for name, value in results.items()), sep="\n")
    return results


if __name__ == "__main__":
    main()
