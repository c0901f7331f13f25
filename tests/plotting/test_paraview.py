"""The VTU file holds each field exactly."""

import basix.ufl
import meshio
import numpy as np
import pytest
from dolfinx import fem
from mesh_files import FILES, common_folder
from pytest import approx

import dolfinx_fosls as fosls
from dolfinx_fosls import plotting

pytestmark = pytest.mark.parallel


def written(source):
    with common_folder() as folder:
        plotting.write_fields(source, folder / "fields.vtu")
        return meshio.read(folder / "fields.vtu")


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("make", [fosls.rectangle, fosls.box])
def test_vector_and_row_wise_fields(make, degree):
    domain = make(1)
    dim, cell = domain.dim, domain.mesh.basix_cell()

    def vector(x):
        return np.array([(1 + i + x[i] - x[i - 1]) ** (degree - 1) * (i + 1) for i in range(dim)])

    rt = basix.ufl.element("RT", cell, degree)
    elements = {"rt": rt, "curl": ("N1curl", degree), "rows": basix.ufl.mixed_element([rt] * dim)}
    fields = {name: fem.Function(fem.functionspace(domain.mesh, e)) for name, e in elements.items()}
    fields["rt"].interpolate(vector)
    fields["curl"].interpolate(vector)
    fields["rows"].sub(1).interpolate(vector)
    grid = written(fields)

    expected = np.zeros((len(grid.points), 3, 3))
    expected[:, 1, :dim] = vector(grid.points.T).T
    assert np.allclose(grid.point_data["rt"], expected[:, 1])
    assert np.allclose(grid.point_data["curl"], expected[:, 1])
    assert np.allclose(grid.point_data["rows"], expected.reshape(-1, 9))
    # VTK lists the corners, then the nodes along the edges 01, 12 and 20.
    nodes = grid.points[grid.cells[0].data]
    assert len(nodes) == domain.num_cells
    for edge, step in np.ndindex(3, degree - 1):
        start, end = nodes[:, edge], nodes[:, (edge + 1) % 3]
        node = nodes[:, dim + 1 + edge * (degree - 1) + step]
        assert np.allclose(node, start + (end - start) * (step + 1) / degree)


def test_a_solution_comes_with_indicators_and_regions():
    solution = fosls.solve(fosls.Poisson(f=1.0), fosls.read_mesh(FILES / "strip.vol"))
    grid = written(solution)
    assert set(grid.point_data) == {"u", "sigma"}
    assert np.linalg.norm(grid.cell_data["indicator"][0]) == approx(solution.estimate)
    x = grid.points[grid.cells[0].data, 0].mean(axis=1)
    assert (grid.cell_data["region"][0] == np.where(x < 1, 1, 2)).all()
    with pytest.raises(fosls.InputError, match=r"\.vtu"):
        solution.write("fields.xdmf")


def test_any_name_that_xml_can_hold_comes_back():
    space = fem.functionspace(fosls.rectangle(1).mesh, ("P", 1))
    names = ["a<b>", "say \"x\" & 'y'", "&amp;", "é λ 応力 😀", " two\nlines\t\r", "]]><!--"]
    fields = {name: fem.Function(space) for name in names}
    for value, name in enumerate(names):
        fields[name].x.array[:] = value
    found = {name: values.mean() for name, values in written(fields).point_data.items()}
    assert found == approx({name: value for value, name in enumerate(names)})
    for name in ["", "a\0", "\udce9"]:
        with pytest.raises(fosls.InputError, match="name"):
            written({name: fields["a<b>"]})
