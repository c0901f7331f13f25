"""Stock domains in other positions, and nodal values to compare solutions on them."""

from mpi4py import MPI

import numpy as np
from scipy.spatial.transform import Rotation

import dolfinx_fosls as fosls


def rotation(dim, seed):
    vector = np.random.default_rng(seed).uniform(0.2, 1.2, 3)
    return Rotation.from_rotvec(vector * [dim == 3, dim == 3, 1]).as_matrix()[:dim, :dim]


def mapped(domain, function):
    """The domain, which this uses up, with its points (n, dim) moved."""
    points = domain.mesh.geometry.x[:, : domain.dim]
    points[:] = function(points)
    return fosls.Domain(domain.mesh, facet_tags=domain.facet_tags, facet_names=domain.facet_names)


def turned(domain, matrix):
    return mapped(domain, lambda points: points @ matrix.T)


def nodal(function):
    """The local nodes and the values there, both (n, components)."""
    space = function.function_space
    points = space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim]
    return points, function.x.array.reshape(-1, space.dofmap.bs)


def largest(values):
    return MPI.COMM_WORLD.allreduce(float(np.abs(values).max(initial=0)), MPI.MAX)


def at(function, *points):
    return fosls.to_torch(function)(np.array(points, dtype=float)).detach().numpy()
