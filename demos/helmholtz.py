"""A standing cylindrical wave on an L-shaped domain.

    -div grad u - k^2 u = 0,    u = J0(k |x - x0|) on the boundary,

whose solution is that Bessel function everywhere. u in P3 satisfies the weak form exactly, and
the flux sigma in RT3 minimises

    ||div sigma + k^2 u||^2 / k^2 + ||sigma - grad u||^2.

Waves want a high degree. The mesh is refined until the error is 0.1%.

Run: mpirun -n 2 python demos/helmholtz.py
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy.special import j0

import dolfinx_fosls as fosls

K = 11.0


def wave(x):
    return j0(K * np.hypot(x[0] + 0.4, x[1] - 0.4))


def main(output="output", accuracy=0.001):
    problem = fosls.Helmholtz(f=0.0, k=K, bcs=[fosls.Dirichlet(wave)])
    solution = fosls.adapt(problem, fosls.l_shape(8), degree=3, accuracy=accuracy).solution
    solution.plot(Path(output) / "helmholtz.png")

    net = fosls.to_torch(solution["u"])
    points = np.random.default_rng(0).uniform((-1, -1), (0, 1), (1000, 2))
    error = np.abs(net(points).detach().numpy()[:, 0] - wave(points.T)).max()
    results = {"relative error": solution.relative_error, "largest error": error}
    if MPI.COMM_WORLD.rank == 0:
        net.save(Path(output) / "helmholtz.safetensors")
        print(*(f"{name}: {value:.6g}" for name, value in results.items()), sep="\n")
    return results


if __name__ == "__main__":
    main()
