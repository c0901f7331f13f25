"""The surface is the whole boundary, and each pixel shows the nearest point on its ray."""

from mpi4py import MPI

import numpy as np
import pytest
from matplotlib.path import Path
from pytest import approx

import dolfinx_fosls as fosls
from dolfinx_fosls.plotting.lattice import Lattice
from dolfinx_fosls.plotting.perspective import Camera, best_view
from dolfinx_fosls.plotting.raster import rasterise
from dolfinx_fosls.plotting.sections import surface


def lattice_on(domain):
    return Lattice(domain.mesh, *surface(domain.mesh), fine=False)


@pytest.mark.parallel
@pytest.mark.parametrize(("make", "area", "volume"), [(fosls.fichera, 24, 7), (fosls.box, 6, 1)])
def test_the_surface_is_closed_and_faces_outwards(make, area, volume):
    lattice = lattice_on(make(1))
    if MPI.COMM_WORLD.rank == 0:
        assert lattice.areas().sum() == approx(area)
        assert np.linalg.det(lattice.points[lattice.triangles] + 5).sum() / 6 == approx(volume)


def test_random_triangles_cover_the_pixels_that_lie_in_them():
    pixels = np.indices((20, 30))[::-1].reshape(2, -1).T
    for corners in np.random.default_rng(0).uniform(-10, 40, (50, 1, 3, 2)):
        raster = rasterise(corners, (20, 30))
        inside = Path(corners[0]).contains_points(pixels)
        assert raster.pixels.tolist() == np.flatnonzero(inside).tolist()
        assert np.allclose(raster.interpolate(corners), pixels[inside])


@pytest.mark.parametrize("view", [None, (-60, 25), (10, -40), (100, 5), (0, 90)])
def test_nothing_lies_between_the_eye_and_what_a_pixel_shows(view):
    lattice = lattice_on(fosls.fichera(1))
    points, triangles = lattice.points, lattice.triangles
    camera = Camera(points, view or best_view(points, triangles, None))
    seen, nearness = camera.project(points)
    raster = rasterise(seen[triangles], camera.shape, nearness[triangles])
    shown = raster.interpolate(points[triangles])[::97]
    rows, columns = np.divmod(raster.pixels[::97], camera.shape[1])
    assert np.allclose(camera.project(shown)[0], np.column_stack([columns, rows]))
    ray = shown + np.linspace(1e-4, 0.5, 60)[:, None, None] * (camera.eye - shown)
    assert not ((abs(ray) < 1).all(axis=2) & (ray < 0).any(axis=2)).any()
    if view is None:  # The corner of the recess is in sight.
        assert np.linalg.norm(shown, axis=1).min() < 0.1
