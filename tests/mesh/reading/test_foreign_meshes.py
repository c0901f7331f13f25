"""Meshes by other people, from ../shared/meshes if that folder exists, through the whole job."""

import csv
import re

from mpi4py import MPI

import numpy as np
import pytest
from launch import SHARED_MESHES
from mesh_files import region
from pytest import approx

import dolfinx_fosls as fosls
from dolfinx_fosls.common.parallel import on_root

SOURCES = SHARED_MESHES / "SOURCES.tsv"
ROWS = (
    list(csv.reader(SOURCES.read_text().splitlines(), delimiter="\t"))[1:]
    if SOURCES.exists()
    else []
)
SPLIT = {"refuse_skfem_mixedtriquad.msh": 88, "refuse_gridapgmsh_cube.msh": 48}

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("ignore:.*straightened")]


def solve_refine_solve(path, comm):
    domain = fosls.read_mesh(path, comm)
    coarse = fosls.solve(fosls.Poisson(f=1.0), domain)
    finer = fosls.refine(domain, fosls.Doerfler(0.2)(coarse.indicators))
    return domain, coarse, fosls.solve(fosls.Poisson(f=1.0), finer)


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_solve_refine_and_export(row, folder):
    path, count, measure, groups = SHARED_MESHES / row[0], int(row[6]), float(row[7]), row[8]
    count = SPLIT.get(path.name, count)
    if path.name == "refuse_gridapgmsh_plane.msh":
        with pytest.raises(fosls.MeshError, match="surface in 3D"):
            fosls.read_mesh(path)
        return
    domain, coarse, fine = solve_refine_solve(path, MPI.COMM_WORLD)
    assert domain.num_cells == count < fine.domain.num_cells
    for mesh in domain, fine.domain:
        assert region(mesh)[0] == approx(measure, rel=1e-10)
        for name, dim, tag in re.findall(r"(\w+) \(dim ([123]), tag (\d+)\)", groups):
            assert (mesh.cell_names if int(dim) == mesh.dim else mesh.facet_names)[name] == int(tag)
    assert fine.estimate < coarse.estimate * (1 + 1e-9)
    if domain.comm.size > 1:
        serial = on_root(domain.comm, lambda: solve_refine_solve(path, MPI.COMM_SELF)[2].estimate)
        assert fine.estimate == approx(domain.comm.bcast(serial), rel=1e-6)

    saved = folder / f"{domain.comm.rank}.safetensors"
    fosls.to_torch(fine).save(saved)
    geometry = fine.domain.mesh.geometry
    points = geometry.x[geometry.dofmaps[0]].mean(axis=1)
    cells = np.arange(len(points), dtype=np.int32)
    values = fosls.nn.load(saved)(points[:, : domain.dim]).detach().numpy()
    if len(points):
        expected = np.column_stack(
            [f.eval(points, cells).reshape(len(cells), -1) for f in fine.fields.values()]
        )
        assert np.abs(values - expected).max() <= 1e-11 * np.abs(expected).max()
