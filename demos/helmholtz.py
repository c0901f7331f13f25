"""A standing cylindrical wave on an L-shaped domain.

    -div grad u - k^2 u = 0,    u = J0(k |x - x0|) on the boundary,

whose solution is that Bessel function everywhere. With sigma = grad u, minimise

    length^2 ||div sigma + k^2 u||^2 + ||sigma - grad u||^2

over P3 x RT3. Waves want a high degree and length = 1 / k. With degree=1 the same mesh loses
much of the wave, and the solve warns of it.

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


def main(output="output", n=16, degree=3):
    problem = fosls.Helmholtz(f=0.0, k=K, bcs=[fosls.Dirichlet(wave)], length=1 / K)
    solution = fosls.solve(problem, fosls.l_shape(n), degree=degree)
    solution.plot(Path(output) / "helmholtz.png")

    net = fosls.to_torch(solution["u"])
    points = np.random.default_rng(0).uniform((-1, -1), (0, 1), (1000, 2))
    error = np.abs(net(points).detach().numpy()[:, 0] - wave(points.T)).max()
    results = {"estimate": solution.estimate, "largest error": error}
    if MPI.COMM_WORLD.rank == 0:
        net.save(Path(output) / "helmholtz.safetensors")
        print(*(f"{name}: {value:.6g}" for name, value in results.items()), sep="\n")
    return results


if __name__ == "__main__":
    main()
