"""VTK's legacy and XML files."""

from mpi4py import MPI

import dolfinx
import pytest
from mesh_files import FILES, region, side
from pytest import approx

import dolfinx_fosls as fosls
from dolfinx_fosls.common.parallel import on_root

pytestmark = pytest.mark.filterwarnings("error::dolfinx_fosls.FoslsWarning")


@pytest.mark.parametrize("path", sorted(FILES.glob("written/*.vt*")), ids=lambda path: path.name)
def test_files_that_vtk_wrote(path):
    domain = fosls.read_mesh(path, curved="lagrange" in path.name)
    assert region(domain, 7)[0] == region(domain)[0] == approx(2)
    assert not domain.has_gap


def test_vtu_as_dolfinx_writes_it(folder):
    def write():
        with dolfinx.io.VTKFile(MPI.COMM_SELF, folder / "a.pvd", "w") as file:
            file.write_mesh(fosls.box(1, comm=MPI.COMM_SELF).mesh)

    on_root(MPI.COMM_WORLD, write)
    assert region(fosls.read_mesh(next(folder.glob("*.vtu")))) == approx((1, 0.5))


@pytest.mark.parallel
def test_the_pieces_of_a_parallel_file_are_joined(folder):
    with dolfinx.io.VTKFile(MPI.COMM_WORLD, folder / "a.pvd", "w") as file:
        file.write_mesh(fosls.box(2).mesh)
    MPI.COMM_WORLD.barrier()
    domain = fosls.read_mesh(next(folder.glob("*.pvtu")))
    assert (domain.num_cells, side(domain)[0]) == (48, approx(6))


def piece(x, tag, kind=9):
    return f"""<Piece NumberOfPoints="4" NumberOfCells="1">
    <Points><DataArray type="Float64" NumberOfComponents="3">
        {x} 0 0  {x + 1} 0 0  {x + 1} 1 0  {x} 1 0</DataArray></Points>
    <Cells><DataArray type="Int32" Name="connectivity">0 1 2 3</DataArray>
        <DataArray type="Int32" Name="offsets">4</DataArray>
        <DataArray type="UInt8" Name="types">{kind}</DataArray></Cells>
    <CellData><DataArray type="Float32" Name="zone">{tag}</DataArray>
        <DataArray type="Float32" Name="heat">0</DataArray></CellData></Piece>"""


def vtu(*pieces):
    grid = f"<UnstructuredGrid>{''.join(pieces)}</UnstructuredGrid>"
    return f'<VTKFile type="UnstructuredGrid">{grid}</VTKFile>'


def test_pieces_in_one_file_with_tags_as_floats(read):
    domain = read(vtu(piece(0, 3), piece(1, 4), piece(2, "nan")), "a.vtu")
    assert domain.cell_numbers == [3, 4]
    assert region(domain, 4) == approx((1, 1.5))
    assert side(domain)[0] == approx(8)
    assert read(vtu(piece(0, 3), piece(1, 4.5)), "a.vtu").cell_tags is None


@pytest.mark.parametrize(("kind", "cause"), [(42, "polyhedra"), (12, "4 nodes, not 8")])
def test_cells_that_cannot_be_read_are_not_dropped(read, kind, cause):
    with pytest.raises(fosls.MeshError, match=cause):
        read(vtu(piece(0, 1), piece(1, 1, kind)), "a.vtu")


def test_legacy_files_by_hand(read):
    text = """# vtk DataFile Version 2.0
    ASCII in the title
    ascii
    dataset polydata points 6 double 0 0 0 1 0 0 2 0 0 2 1 0 1 1 0 0 1 0
    lines 1 4  3 0 1 2
    polygons 1 7  6 0 1 2 3 4 5
    cell_data 2 scalars my%20zone float
    lookup_table own 8 9
    lookup_table own 1  0 0 0 1
    vectors v float nan 0 0 0 0 0"""
    domain = read(text, "a.vtk", tag_array="my zone")
    assert (side(domain, 8), region(domain, 9)) == (approx((2, 1)), approx((2, 1)))
