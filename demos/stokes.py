"""Creeping flow from a wide channel into a narrow one.

    -div sigma = 0,    sigma = 2 eps(u) - p I,    div u = 0.

The fluid enters at x = -1 with a parabolic profile, sticks to the walls, and leaves free of
traction at x = 1. Minimise

    ||sigma + p I - 2 eps(u)||^2 + ||div u||^2

over the fields in P2^2 x RT2^2 x DG1 that balance mass, forces and moments in every cell. So the
outflow equals the inflow, which is 1, on any mesh. The step's corner is refined until the error
is 1%.

Run: mpirun -n 2 python demos/stokes.py
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np

import dolfinx_fosls as fosls


def inlet(x):
    return np.isclose(x[0], -1)


def walls(x):
    return np.isclose(abs(x[1]), 1) | ((x[0] > -1e-9) & (x[1] < 1e-9))


def main(output="output", accuracy=0.01):
    bcs = [
        fosls.Dirichlet(lambda x: (0.75 * (1 - x[1] ** 2), 0), on=inlet),
        fosls.Dirichlet(0.0, on=walls),
    ]
    solution = fosls.adapt(fosls.Stokes(bcs=bcs), fosls.l_shape(2), 2, accuracy=accuracy).solution
    solution.plot(Path(output) / "stokes.png", fields=["u", "p"])

    net = fosls.to_torch(solution)
    outlet = np.column_stack([np.ones(1000), (np.arange(1000) + 0.5) / 1000])
    results = {
        "relative error": solution.relative_error,
        "outflow": net(outlet)[:, 0].mean().item(),
    }
    if MPI.COMM_WORLD.rank == 0:
        net.save(Path(output) / "stokes.safetensors")
        print(*(f"{name}: {value:.6g}" for name, value in results.items()), sep="\n")
    return results


if __name__ == "__main__":
    main()
