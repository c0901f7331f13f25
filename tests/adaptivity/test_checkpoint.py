"""Writing, resuming on other ranks, and surviving damage and kills."""

import os
import signal
import time
from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import dolfinx
import launch
import numpy as np
import pytest
import safetensors.numpy
from mesh_checks import WORLD, cell_set, corners, group_measures, owned, unstructured

import dolfinx_fosls as fosls
from dolfinx_fosls.adaptivity import read_checkpoint
from dolfinx_fosls.adaptivity.checkpoint import CHECKPOINT, _describe, _element
from dolfinx_fosls.adaptivity.row_file import read_rows, write_rows

POISSON = fosls.Poisson(f=1.0)


@pytest.fixture
def path(tmp_path):
    return WORLD.bcast(tmp_path / "run.safetensors")


def problem_on(domain):
    """With data that lives on the initial mesh, and a condition on a group."""
    source = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("DG", 0)))
    source.x.array[domain.cells("south")] = 1
    return fosls.Poisson(f=source, bcs=[fosls.Dirichlet(0.0, on="wall")])


def run_on(comm, dim, **options):
    domain = unstructured(dim, comm, size=8)
    return fosls.adapt(problem_on(domain), domain, **options)


def test_resumes_from_version_2(path):
    expected = fosls.adapt(POISSON, fosls.l_shape(), max_levels=3)
    fosls.adapt(POISSON, fosls.l_shape(), max_levels=2, checkpoint=path)
    contents = read_rows(WORLD, path, CHECKPOINT)
    for key in ("edge_groups", "point_groups", "projections"):
        del contents.entries["state"][key]
    second = replace(CHECKPOINT, migrations=CHECKPOINT.migrations[:1])
    write_rows(WORLD, path, second, contents.arrays, contents.entries["state"])
    run = fosls.adapt(POISSON, fosls.l_shape(), max_levels=3, checkpoint=path, resume=True)
    assert cell_set(run.solution.domain) == cell_set(expected.solution.domain)


def values_by_cell(domain, function):
    points = np.pad(np.sort(corners(domain), axis=1).mean(axis=1), ((0, 0), (0, 3 - domain.dim)))
    centres = np.pad(corners(domain).mean(axis=1), ((0, 0), (0, 3 - domain.dim)))
    values = function.eval(centres, owned(domain)).reshape(len(centres), -1)
    table = np.concatenate(domain.comm.allgather(np.hstack([points, values])))
    return table[np.lexsort(table.T[2::-1])]


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "levels"), [(2, 1), (3, 2)])
def test_resumes_on_another_number_of_ranks(path, dim, levels):
    expected = run_on(MPI.COMM_SELF, dim, max_levels=levels + 2)
    first = run_on(WORLD, dim, max_levels=levels, checkpoint=path)

    saved = read_checkpoint(path, MPI.COMM_SELF)
    assert saved.history == first.history
    assert group_measures(saved.domain) == pytest.approx(group_measures(first.solution.domain))
    for name, function in saved.fields.items():
        assert values_by_cell(saved.domain, function) == pytest.approx(
            values_by_cell(first.solution.domain, first.solution[name])
        )

    WORLD.Barrier()
    if WORLD.rank == 0:
        run_on(MPI.COMM_SELF, dim, max_levels=levels + 1, checkpoint=path, resume=True)
    WORLD.Barrier()
    run = run_on(WORLD, dim, max_levels=levels + 2, checkpoint=path, resume=True)
    assert run.history[0].solve_time == first.history[0].solve_time
    assert cell_set(run.solution.domain) == cell_set(expected.solution.domain)
    assert run.history.column("estimate") == pytest.approx(expected.history.column("estimate"))


@pytest.mark.parallel
def test_with_fewer_cells_than_ranks_and_no_file_yet(path):
    for levels in (1, 2):
        run = fosls.adapt(
            POISSON, fosls.rectangle(1), max_levels=levels, checkpoint=path, resume=True
        )
    assert read_checkpoint(path).history == run.history
    assert len(run.history) == 2


@pytest.mark.parametrize(
    "space",
    [
        fosls.H1(),
        fosls.H1(shape=(1,)),
        fosls.H1(shape=(2, 2)),
        fosls.L2(),
        fosls.Hcurl(),
        fosls.Hdiv(shape=(2, 2)),
    ],
)
@pytest.mark.parametrize("degree", [1, 3])
def test_every_fields_element_can_be_stored(space, degree):
    element = space.element(fosls.rectangle(1).mesh, degree)
    assert _element(_describe(element), basix.CellType.triangle) == element


@pytest.mark.parallel
def test_an_unwritable_file_raises_on_all_ranks(path):
    path.touch()
    with pytest.raises(fosls.FileError, match="cannot write"):
        fosls.adapt(POISSON, fosls.l_shape(), checkpoint=path / "below_a_file")


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    path = tmp_path_factory.mktemp("checkpoint") / "run.safetensors"
    fosls.adapt(POISSON, fosls.l_shape(), max_levels=2, checkpoint=path)
    return path


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"degree": 2}, "degree 1"),
        ({"domain": lambda: fosls.l_shape(3)}, "another initial mesh"),
        ({"problem": fosls.Poisson(f=2.0)}, "other data"),
        ({"problem": fosls.Elasticity(f=[0.0, 1.0], lam=1.0, mu=1.0)}, "other fields"),
        ({"max_dofs": 70}, "more than max_dofs"),
    ],
)
def test_refuses_to_resume_another_run(written, changes, message):
    before = written.read_bytes()
    arguments = {"problem": POISSON, "domain": fosls.l_shape} | changes
    with pytest.raises(fosls.InputError, match=message):
        fosls.adapt(
            **arguments | {"domain": arguments["domain"]()}, checkpoint=written, resume=True
        )
    assert written.read_bytes() == before


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[:-9], "damaged"),
        (lambda data: b"", "damaged"),
        (lambda data: data[:-500] + bytes([data[-500] ^ 1]) + data[-499:], "checksum"),
        (lambda data: data.replace(b"reentrant", b"reentrint"), "checksum"),
        (lambda data: data.replace(b'"version": "3"', b'"version": "9"'), "version 9"),
        (lambda data: safetensors.numpy.save({"a": np.ones(2)}), "not a checkpoint"),
    ],
)
def test_refuses_damaged_and_foreign_files(written, tmp_path, damage, message):
    with pytest.raises(fosls.FileError, match="no such file"):
        read_checkpoint(tmp_path / "bad")
    (tmp_path / "bad").write_bytes(damage(written.read_bytes()))
    with pytest.raises(fosls.FileError, match=message):
        read_checkpoint(tmp_path / "bad")


WRITE_FOR_EVER = """
import sys
import dolfinx_fosls as fosls
from dolfinx_fosls.adaptivity.checkpoint import write_checkpoint

run = fosls.adapt(fosls.Poisson(f=1.0), fosls.l_shape(), max_levels=2)
while True:
    write_checkpoint(sys.argv[1], run.solution, run.history)
"""


def test_the_file_is_whole_at_every_moment_and_after_a_kill(tmp_path):
    path = tmp_path / "run.safetensors"
    process = launch.start("-c", WRITE_FOR_EVER, path)
    try:
        deadline = time.monotonic() + 200
        while not path.exists():
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.05)
        for _ in range(30):
            (tmp_path / "snapshot").write_bytes(path.read_bytes())
            assert len(read_checkpoint(tmp_path / "snapshot").history) == 2
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.communicate()
    run = fosls.adapt(POISSON, fosls.l_shape(), max_levels=3, checkpoint=path, resume=True)
    assert [level.num_dofs for level in run.history] == [65, 129, 247]


def test_a_run_resumes_in_the_form_that_wrote_it(tmp_path):
    path, domain = tmp_path / "run.safetensors", fosls.l_shape(comm=MPI.COMM_SELF)
    options = {"checkpoint": path, "resume": True}
    fosls.adapt(fosls.Poisson(f=1.0, conservative=True), domain, max_levels=2, **options)
    run = fosls.adapt(fosls.Poisson(f=1.0), domain, max_levels=3, **options)
    assert run.solution.conservative and len(run.history) == 3
    with pytest.raises(fosls.InputError, match="conservative=True"):
        fosls.adapt(fosls.Poisson(f=1.0, conservative=False), domain, **options)
