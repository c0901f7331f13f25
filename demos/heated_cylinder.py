"""A steel rod that is heated from within and cooled on its mantle: temperature, then stress.

    -div(k grad T) = q,    k dT/dn + h (T - 20) = 0 on the mantle,
    -div sigma = 0,        sigma = C (eps(u) - alpha (T - 20) I).

Both are solved in the half plane x = (r, z), for the upper half of the rod. The axis needs no
condition. Far from the free end, the stresses are those of an endless rod: the hoop stress on the
mantle is alpha E q R^2 / (8 k (1 - nu)), which is 171.4 MPa.

Run: mpirun -n 2 python demos/heated_cylinder.py
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx_fosls as fosls

RADIUS = 0.05


def main(output="output", accuracy=2e-4):
    rod = fosls.rectangle((2, 6), (0, 0), (RADIUS, 3 * RADIUS))
    cooled = [fosls.Robin(2e3, ambient=20.0, on="right")]
    heat = fosls.solve(fosls.Poisson(f=8e6, a=50.0, bcs=cooled, axisymmetric=True), rod, 3)

    problem = fosls.Elasticity(
        E=200e9,
        nu=0.3,
        thermal_strain=12e-6 * (heat["u"] - 20),
        bcs=[fosls.Slip(on="bottom")],
        axisymmetric=True,
    )
    solution = fosls.adapt(problem, heat.domain, 2, accuracy=accuracy).solution
    solution.plot(Path(output) / "heated_cylinder.png")

    net = fosls.to_torch(solution["hoop_stress"])
    results = {
        "relative error": solution.relative_error,
        "hoop stress on the mantle, in MPa": net([RADIUS, 0.0]).item() / 1e6,
    }
    if MPI.COMM_WORLD.rank == 0:
        net.save(Path(output) / "heated_cylinder.safetensors")
        print(*(f"{name}: {value:.4g}" for name, value in results.items()), sep="\n")
    return results


if __name__ == "__main__":
    main()
