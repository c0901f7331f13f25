"""NAFEMS LE1: a thin elliptic plate with an elliptic hole, pulled outwards along its rim.

    -div sigma = 0    in plane stress, with E = 210 GPa and nu = 0.3.

The half axes are 2 m and 1 m for the hole, and 3.25 m and 2.75 m for the rim, on which 10 MPa
act. By symmetry a quarter is enough. Refinement follows both ellipses, and aims at one number:
the stress sigma_yy at (2, 0), whose published value is 92.7 MPa.

Run: mpirun -n 2 python demos/elliptic_membrane.py
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np

import dolfinx_fosls as fosls


def ellipse(a, b):
    """Moves points onto it."""
    return lambda x: x / np.hypot(x[0] / a, x[1] / b)


def quarter():
    """A square's mesh, bent around the hole."""
    square = fosls.rectangle((4, 8))
    x = square.mesh.geometry.x.T
    across, angle = x[0], np.pi / 2 * x[1]
    x[:2] = (2 + 1.25 * across) * np.cos(angle), (1 + 1.75 * across) * np.sin(angle)
    names = {"hole": 1, "rim": 2, "x_axis": 3, "y_axis": 4}
    plate = fosls.Domain(square.mesh, facet_tags=square.facet_tags, facet_names=names)
    return plate.follow("hole", ellipse(2, 1)).follow("rim", ellipse(3.25, 2.75))


def main(output="output", accuracy=0.002):
    bcs = [fosls.Slip(on=["x_axis", "y_axis"]), fosls.Pressure(-10e6, on="rim")]
    problem = fosls.Elasticity(E=210e9, nu=0.3, plane="stress", bcs=bcs)
    goal = fosls.PointValue("sigma", (2, 0))
    run = fosls.adapt(problem, quarter(), 2, goal=goal, accuracy=accuracy)
    run.solution.plot(Path(output) / "elliptic_membrane.png")

    stress, error = run.quantity.value[1, 1] / 1e6, run.quantity.error[1, 1] / 1e6
    if MPI.COMM_WORLD.rank == 0:
        print(f"sigma_yy at (2, 0): {stress:.2f} +- {error:.2f} MPa")
    return {"stress": stress, "error bar": error}


if __name__ == "__main__":
    main()
