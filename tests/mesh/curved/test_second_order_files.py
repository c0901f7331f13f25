"""Second-order files, written by meshio, whose shape refinement follows."""

import meshio
import numpy as np
import pytest
from mesh_checks import corners

import dolfinx_fosls as fosls
from dolfinx_fosls.cli import inputs
from dolfinx_fosls.cli.parser import parse

# The edges in the order of VTK, which is that of meshio.
EDGES = [(0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3)]


def lifted(points):
    """A quadratic map, which second-order cells hold exactly."""
    x = points[:, 0]
    return np.column_stack([points[:, :-1], points[:, -1] + 0.3 * x * (1 - x)])


def write(path, dim, order=2):
    nodes = np.eye(dim + 1)[:, 1:]
    if order == 2:
        nodes = np.vstack([nodes, nodes[EDGES[: 3 * dim - 3]].mean(axis=1)])
    kind = ("triangle", "tetra")[dim - 2] + str(len(nodes)) * (order == 2)
    mesh = meshio.Mesh(np.pad(lifted(nodes), ((0, 0), (0, 3 - dim))), [(kind, [range(len(nodes))])])
    meshio.write(path, mesh, "gmsh22" if path.suffix == ".msh" else None, binary=False)
    return path


def assert_on_the_shape(domain):
    points = corners(domain, domain.facets(), domain.dim - 1).reshape(-1, domain.dim)
    before = 2 * points - lifted(points)
    depth = np.minimum(before.min(axis=1), 1 - before.sum(axis=1))
    assert depth == pytest.approx(0, abs=1e-10)


@pytest.mark.filterwarnings("error::dolfinx_fosls.FoslsWarning")
@pytest.mark.parametrize("suffix", [".msh", ".vtu"])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_boundary_is_that_of_the_file(tmp_path, dim, suffix):
    domain = fosls.read_mesh(write(tmp_path / f"cell{suffix}", dim), curved=True)
    assert domain.has_gap
    assert_on_the_shape(fosls.refine(domain, bisections=2 * dim))


def test_the_command_takes_the_flag(tmp_path):
    path = str(write(tmp_path / "cell.vtu", 2))
    options = parse(["solve", "poisson", "--mesh", path, "--curved", "--refine", "2"])
    domain = inputs.make_domain(options)
    assert domain.num_cells >= 16
    assert_on_the_shape(domain)


def test_a_shape_that_is_lost_or_lacking_is_named(tmp_path):
    with pytest.warns(fosls.FoslsWarning, match="straightened.*curved=True"):
        assert not fosls.read_mesh(write(tmp_path / "second.vtu", 2)).has_gap
    with pytest.warns(fosls.FoslsWarning, match="no second-order nodes"):
        fosls.read_mesh(write(tmp_path / "first.vtu", 2, order=1), curved=True)
