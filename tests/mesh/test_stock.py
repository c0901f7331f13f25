"""Stock domains and extrusion against their geometry."""

from mpi4py import MPI

import numpy as np
import pytest
from mesh_checks import (
    all_corners,
    cell_set,
    corners,
    facet_measure,
    group_measures,
    measure,
    unstructured,
)

import dolfinx_fosls as fosls

# How to make each, its cells and volume, and each side's measure and centroid.
STOCK = {
    "rectangle": (
        lambda **kw: fosls.rectangle((3, 5), (1, 0), (3, 1), **kw),
        (30, 2),
        {"left": (1, 1, 0.5), "right": (1, 3, 0.5), "bottom": (2, 2, 0), "top": (2, 2, 1)},
    ),
    "box": (
        lambda **kw: fosls.box((2, 4, 3), upper=(2, 4, 6), **kw),
        (144, 48),
        {"left": (24, 0, 2, 3), "right": (24, 2, 2, 3), "front": (12, 1, 0, 3)}
        | {"back": (12, 1, 4, 3), "bottom": (8, 1, 2, 0), "top": (8, 1, 2, 6)},
    ),
    "l_shape": (
        lambda **kw: fosls.l_shape(3, **kw),
        (54, 3),
        {"outer": (6, -1 / 4, 1 / 4), "reentrant": (2, 1 / 4, -1 / 4)},
    ),
    "fichera": (
        lambda **kw: fosls.fichera(2, **kw),
        (336, 7),
        {"outer": (21, *[-2 / 21] * 3), "reentrant": (3, *[1 / 3] * 3)},
    ),
    "cook": (
        lambda **kw: fosls.mesh.cook_membrane(**kw),
        (32, 1440),
        {"left": (44, 0, 22), "right": (16, 48, 52)}
        | {"bottom": (np.hypot(48, 44), 24, 22), "top": (np.hypot(48, 16), 24, 52)},
    ),
    "1+1": (
        lambda **kw: fosls.space_time_box(1, 0, 2, T=4, **kw),
        (2, 8),
        {"left": (4, 2, 0), "right": (4, 2, 2), "initial": (2, 0, 1), "final": (2, 4, 1)},
    ),
    "2+1": (
        lambda **kw: fosls.space_time_box(2, (0, 0), (2, 4), T=6, steps=3, **kw),
        (72, 48),
        {"left": (24, 3, 0, 2), "right": (24, 3, 2, 2), "bottom": (12, 3, 1, 0)}
        | {"top": (12, 3, 1, 4), "initial": (8, 0, 1, 2), "final": (8, 6, 1, 2)},
    ),
}


def centroid(domain, on):
    """Of a side whose facets are equally large."""
    facets = corners(domain, domain.facets(on), domain.dim - 1)
    return np.concatenate(domain.comm.allgather(facets)).mean(axis=(0, 1))


@pytest.mark.parallel
@pytest.mark.parametrize("name", STOCK)
def test_geometry_and_sides(name):
    make, size, sides = STOCK[name]
    domain = make()
    assert (domain.num_cells, measure(domain)) == pytest.approx(size)
    assert domain.facet_names == {side: number for number, side in enumerate(sides, 1)}
    for side, expected in sides.items():
        assert (facet_measure(domain, side), *centroid(domain, side)) == pytest.approx(expected)
    assert np.array_equal(domain.facets(list(sides)), domain.facets())
    assert np.array_equal(all_corners(domain), all_corners(make(comm=MPI.COMM_SELF)))


@pytest.mark.parallel
def test_extrusion_is_conforming_and_keeps_its_groups():
    base = fosls.refine(unstructured(2), [0])
    flat, solid = group_measures(base), fosls.extrude(base, 2.5, 3)
    area = flat["cell", None]
    expected = {key: 2.5 * size for key, size in flat.items()}
    expected["facet", None] += 2 * area
    for name in ("initial", "final"):
        expected["facet", name] = expected["facet", solid.facet_names[name]] = area
    assert group_measures(solid) == pytest.approx(expected)
    assert [centroid(solid, name)[0] for name in ("initial", "final")] == [0, 2.5]
    assert solid.num_cells == 9 * base.num_cells


@pytest.mark.parallel
def test_extrusion_does_not_depend_on_the_ranks():
    parallel, serial = (
        fosls.extrude(unstructured(2, comm).mesh, 1, 2) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert cell_set(parallel) == cell_set(serial)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fosls.rectangle(0), "positive integer"),
        (lambda: fosls.rectangle(2.5), "positive integer"),
        (lambda: fosls.box((2, 2)), "3 of them"),
        (lambda: fosls.box(2, (0, 0), (1, 1)), "3 numbers"),
        (lambda: fosls.rectangle(2, (0, 1), (1, 1)), "below upper"),
        (lambda: fosls.l_shape(-1), "positive integer"),
        (lambda: fosls.space_time_box(T=0), "final time"),
        (lambda: fosls.space_time_box(2, (0, 0, 0), (1, 1, 1)), "4D"),
        (lambda: fosls.extrude(fosls.box(1)), "4D"),
        (lambda: fosls.extrude(fosls.rectangle(1), 1, 0), "steps"),
        (lambda: fosls.extrude(fosls.space_time_box(1)), "already"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(fosls.InputError, match=message):
        make()
