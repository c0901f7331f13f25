"""Files as editors and transfers leave them: read alike, or refused with the cause."""

import codecs
import tracemalloc
import warnings

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from mesh_files import FILES, msh, region, side

import dolfinx_fosls as fosls
from dolfinx_fosls.mesh.cells.simplices import keys_of

TEXT = ["strip_22.msh", "strip_41.msh", "strip.vtk", "strip.mesh", "strip.inp", "strip.vol"]
CONVERTED = ["strip.vtu", "strip.xdmf", "strip.bdf"]
BINARY = [
    "flavours/strip_22_binary.msh",
    "bar_41_binary.msh",
    "strip_binary.vtk",
    "strip.meshb",
    "strip.med",
]


def sample(name, folder):
    if (FILES / name).exists():
        return (FILES / name).read_bytes()
    mesh = meshio.read(FILES / "strip.mesh")
    options = {"strip.vtu": {"binary": False}, "strip.xdmf": {"data_format": "XML"}}.get(name, {})
    mesh.cell_data["nastran:ref" if name == "strip.bdf" else "cell_tags"] = mesh.cell_data.pop(
        "medit:ref"
    )
    path = folder / f"{MPI.COMM_WORLD.rank}{name}"
    mesh.write(path, **options)
    return path.read_bytes()


def summary(domain):
    groups = [region(domain, number) for number in domain.cell_numbers]
    groups += [side(domain, number) for number in domain.facet_numbers]
    return domain.num_cells, domain.cell_names, domain.facet_names, np.round(groups, 9).tolist()


@pytest.mark.parametrize("name", TEXT + CONVERTED)
@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.replace(b"\n", b"\r\n"),
        lambda data: data.replace(b"\n", b"\r"),
        lambda data: codecs.BOM_UTF8 + data,
        lambda data: data.decode().encode("latin-1"),
        lambda data: data.decode().encode("utf-16"),
        lambda data: data.rstrip(),
    ],
    ids=["crlf", "cr", "bom", "latin-1", "utf-16", "no last line end"],
)
def test_encodings_and_line_ends(read, folder, name, change):
    data = sample(name, folder)
    assert summary(read(change(data), f"É {name.upper()}")) == summary(read(data, name))


@pytest.mark.parametrize("name", [n for n in TEXT + CONVERTED + BINARY if n != "strip.inp"])
def test_no_truncation_loses_cells_silently(read, folder, name):
    data = sample(name, folder)
    whole = summary(read(data, name))
    refused = 0
    for length in np.linspace(0, len(data) - 3, 60).astype(int):
        with warnings.catch_warnings(action="error", category=fosls.FoslsWarning):
            try:
                cut = summary(read(data[:length], name))
            except (fosls.MeshError, fosls.FoslsWarning):
                refused += 1
            else:  # A legacy VTK file may end before its optional data.
                assert cut == whole or (name.endswith(".vtk") and cut[0] == whole[0])
    assert refused >= 55


def test_truncated_abaqus(read):
    data = (FILES / "strip.inp").read_bytes()
    second_half = data.index(b"*ELEMENT, type=CPS3, ELSET=Surface2")
    with pytest.warns(fosls.FoslsWarning) as caught:
        read(data[:second_half], "a.inp")
    assert "may be truncated" in str(caught[0].message)
    with pytest.raises(fosls.MeshError, match="truncated"):
        read(data[: second_half - 6], "a.inp")


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("strip_22.msh", b"$Nodes\n8", b"$Nodes\n%d"),
        ("strip_22.msh", b"$Elements\n17", b"$Elements\n%d"),
        ("flavours/strip_22_binary.msh", b"$Nodes\n8", b"$Nodes\n%d"),
        ("flavours/strip_22_binary.msh", b"$Elements\n17", b"$Elements\n%d"),
        ("strip_41.msh", b"$Nodes\n11 8", b"$Nodes\n11 %d"),
        ("strip_41.msh", b"$Nodes\n11", b"$Nodes\n%d"),
        ("strip_41.msh", b"$Entities\n6", b"$Entities\n%d"),
        ("strip_41.msh", b"\n2 1 2 4\n", b"\n2 1 2 %d\n"),
        ("strip.vtk", b"POINTS 8", b"POINTS %d"),
        ("strip.vtk", b"CELLS 12 43", b"CELLS 12 %d"),
        ("strip.vtk", b"SCALARS CellEntityIds int 1", b"SCALARS CellEntityIds int %d"),
        ("strip.vtk", b"SCALARS CellEntityIds int 1", b"FIELD data 1\nids 1 %d int"),
        ("strip_binary.vtk", b"SCALARS CellEntityIds int 1", b"FIELD data 1\nids %d 1 int"),
        ("strip_binary.vtk", b"POINTS 8", b"POINTS\t %d"),
        ("strip.vtk", b"POINTS 8", b"FIELD data 1\nnames 1 %d string\nPOINTS 8"),
        ("strip.vtk", b"CELLS 12 43", b"CELLS %d 43\nOFFSETS int"),
        ("strip.mesh", b"Vertices\n 8", b"Vertices\n %d"),
        ("strip.vol", b"points\n6", b"points\n%d"),
        ("strip.xdmf", b'Dimensions="8 3"', b'Dimensions="%d 3"'),
        ("strip.vtu", b'NumberOfPoints="8"', b'NumberOfPoints="%d"'),
    ],
)
@pytest.mark.parametrize("claim", [10**8, 10**15])
def test_headers_that_claim_too_much_cost_no_memory(read, folder, name, old, new, claim):
    data = sample(name, folder)
    assert old in data
    tracemalloc.start()
    try:
        with pytest.raises(fosls.MeshError, match="damaged"):
            read(data.replace(old, new % claim), name)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_a_binary_medit_header_that_claims_too_much(read, folder):
    data = bytearray(sample("strip.meshb", folder))
    # Magic number, version, dimension (keyword, link, value), vertices (keyword, link, count).
    data[36:40] = np.int32(10**8).tobytes()
    with pytest.raises(fosls.MeshError, match="announces"):
        read(bytes(data), "a.meshb")


@pytest.mark.parallel
@pytest.mark.parametrize(
    "suffix", ["msh", "xdmf", "vtu", "vtk", "mesh", "meshb", "inp", "vol", "e", "med", "bdf", "stl"]
)
@pytest.mark.parametrize("data", [b"", b"solid 1 2 3\n", bytes(range(256))], ids=len)
def test_foreign_files_are_refused_on_all_ranks(read, suffix, data):
    with pytest.raises(fosls.MeshError, match=f"a.{suffix}"):
        read(data, f"a.{suffix}")


@pytest.mark.parallel
def test_missing_file(folder):
    with pytest.raises(fosls.FileError, match=r"absent\.msh: No such file"):
        fosls.read_mesh(folder / "absent.msh")
    with pytest.raises(fosls.FileError, match="directory"):
        fosls.read_mesh(folder)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.inp", "# cells\n4 1 0 0 0\n1 0. 0. 0.\n2 1. 0. 0.\n", "AVS UCD format"),
        ("a.inp", "$ a deck\n*KEYWORD\n*NODE\n1,0,0,0\n", "LS-DYNA format"),
        ("a.mesh", "MFEM NC mesh v1.0\n\ndimension\n3\n", "MFEM format"),
        ("a.msh", "3 1 3\r\n0.5 -1e-3 1\r\n1 0 1\r\n0 1 2\r\n", "FreeFEM format"),
        ("a.msh", '(0 "a grid")\n(2 3)\n', "Fluent format"),
        ("a.xml", '<?xml version="1.0"?>\n<dolfin xmlns:dolfin="x">', "DOLFIN XML format"),
        ("a.mesh", msh().decode(), r"Gmsh format; give it the extension \.msh"),
    ],
)
def test_a_foreign_format_is_named(read, name, text, cause):
    with pytest.raises(fosls.MeshError, match=cause):
        read(text, name)


@pytest.mark.parallel
def test_lack_of_memory_is_not_blamed_on_the_file(read, monkeypatch):
    monkeypatch.setattr(np, "fromstring", lambda *args, **options: np.empty(2**55))
    with pytest.raises(fosls.FoslsError, match="not enough memory") as caught:
        read(msh())
    assert not isinstance(caught.value, fosls.MeshError)


def test_a_grid_that_a_few_bytes_declare_to_be_enormous(read):
    head = "# vtk DataFile Version 3.0\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS "
    assert read(head + "3 2 1\n", "a.vtk").num_cells == 4
    with pytest.raises(fosls.MeshError, match="too large"):
        read(head + "9000 9000 9000\n", "a.vtk")


def test_a_decimal_comma_is_named(read):
    with pytest.raises(fosls.MeshError, match="'0,5' in place of a number"):
        read(msh().replace(b"3 1 1 0", b"3 0,5 1 0"))


def test_keys_of_simplices_do_not_overflow():
    # In plain 64-bit arithmetic, these rows' first entries would be lost.
    top = 2**32 - 1
    keys = keys_of(np.array([[0, 7, 8, top], [1, 7, 8, top], [top, 8, 7, 0]]))
    assert keys[0] == keys[2] != keys[1]
