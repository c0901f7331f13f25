"""Seeded problems that are hard for an iteration: holes, split boundaries, contrast, aspect."""

import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from galerkin import integral

import dolfinx_fosls as fosls
from dolfinx_fosls.mesh.arrays import domain_from_arrays


def blocky_domain(random, dim, cells, aspect):
    """A box of 6 blocks per side, less some inner blocks; also its size."""
    size = np.array([aspect, *[1.0] * (dim - 1)]) * 10 ** random.uniform(-3, 2)
    holes = np.zeros((6,) * dim, dtype=bool)
    holes[np.ix_(*[[1, 4]] * dim)] = random.random((2,) * dim) < 0.4
    make = fosls.rectangle if dim == 2 else fosls.box
    counts = (cells * random.choice([1, 3 if aspect > 10 else 1]), *[cells] * (dim - 1))
    geometry = make(
        tuple(map(int, counts)), (0,) * dim, tuple(size), comm=MPI.COMM_SELF
    ).mesh.geometry
    points, simplices = geometry.x[:, :dim], geometry.dofmaps[0]
    kept = ~holes[tuple((6 * points[simplices].mean(axis=1) / size).astype(int).T)]
    used, simplices = np.unique(simplices[kept], return_inverse=True)
    return domain_from_arrays(MPI.COMM_WORLD, points[used], simplices.reshape(-1, dim + 1)), size


def draw(seed, kind, dim, cells, most_contrast=1e9, most_aspect=1000, **form):
    """A problem of that kind, its domain, and its aspect ratio and contrast."""
    random = np.random.default_rng(seed)
    aspect = random.choice([1.0, most_aspect ** random.random(), most_aspect])
    contrast = random.choice([1.0, most_contrast ** random.random(), most_contrast])
    domain, size = blocky_domain(random, dim, cells, aspect)
    values = np.where(random.random((6,) * dim) < random.uniform(0.2, 0.8), contrast, 1.0)
    values *= 10 ** random.uniform(-3, 3)
    coefficient = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    coefficient.interpolate(lambda x: values[tuple((6 * x[:dim].T / size).astype(int).T)])

    def side(number):
        return lambda x: np.isclose(x[number // 2] / size[number // 2], number % 2)

    held = random.permutation(2 * dim)[: random.integers(1, 2 * dim + 1)]
    shape = () if kind == "Poisson" else (dim,)
    bcs = [
        fosls.Dirichlet(
            0.0, on=[side(number) for number in held[1:] if len(held) > 1] or side(held[0])
        )
    ]
    if len(held) > 1 and kind != "Stokes":
        bcs.append(fosls.Dirichlet(random.normal(size=shape), on=side(held[0])))
    source = random.normal(size=shape) * values.min() / size[1] ** 2
    problem = {
        "Poisson": lambda: fosls.Poisson(source, coefficient, bcs=bcs, **form),
        "Elasticity": lambda: fosls.Elasticity(
            source, 1.5 * coefficient, coefficient, bcs=bcs, **form
        ),
        "Stokes": lambda: fosls.Stokes(source, coefficient, bcs=bcs, **form),
        "Maxwell": lambda: fosls.Maxwell(
            source, coefficient / (values.max() * size[1] ** 2), bcs=bcs, **form
        ),
    }[kind]()
    return problem, domain, (float(aspect), float(contrast))


def differences(first, second):
    """For each field, the L2 norm of the difference over that of the second."""
    domain = first.domain
    return {
        name: np.sqrt(
            integral(domain, (first[name] - field) ** 2 * ufl.dx)
            / integral(domain, field**2 * ufl.dx)
        )
        for name, field in second.fields.items()
    }


def assert_iteration_agrees(seed, kind, dim, cells, degree, may_refuse_from=1e14, **options):
    """From a contrast times squared aspect of 1e14, even Galerkin's matrix is singular."""
    problem, domain, (aspect, contrast) = draw(seed, kind, dim, cells, **options)
    direct = fosls.solve(problem, domain, degree, "direct")
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            iterative = fosls.solve(problem, domain, degree, "iterative")
    except fosls.SolverError:
        assert contrast * aspect**2 >= may_refuse_from
        return
    assert iterative.iterations > 0
    # An iteration may stop at a two-hundredth of the discretization error, in the energy norm.
    found = differences(iterative, direct)
    is_doubted = any("rounding may have spoilt" in str(warning.message) for warning in caught)
    assert max(found.values()) < 1e-5 + (0.1 if is_doubted else 0.02) * direct.relative_error, (
        seed,
        found,
    )
    assert (
        abs(iterative.relative_error - direct.relative_error) < 1e-3 * direct.relative_error + 1e-5
    )
