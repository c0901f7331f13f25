"""Every older version of a format opens, through the migrations that it has yet to undergo."""

from mpi4py import MPI

import numpy as np
import pytest

from dolfinx_fosls import FileError
from dolfinx_fosls.adaptivity.row_file import read_rows, write_rows
from dolfinx_fosls.common.tensor_file import Format, encode, write

COMM = MPI.COMM_WORLD


def add_ten(contents):
    contents.arrays["x"] += 10
    contents.entries["state"]["steps"].append("add")


def double(contents):
    contents.arrays["x"] *= 2
    contents.entries["state"]["steps"].append("double")


VERSIONS = [Format("sample", ("state",), (add_ten, double)[:count]) for count in range(3)]
EXPECTED = [([22, 24], ["add", "double"]), ([2, 4], ["double"]), ([1, 2], [])]


@pytest.mark.parametrize("age", range(3))
def test_a_whole_file_is_migrated(age, tmp_path):
    data = encode(VERSIONS[age].header(state='{"steps": []}'), {"x": np.array([1, 2])})
    write(tmp_path / "file", data)
    for found in (VERSIONS[-1].read(tmp_path / "file"), VERSIONS[-1].decode("it", data)):
        assert (found.arrays["x"].tolist(), found.entries["state"]["steps"]) == EXPECTED[age]


@pytest.mark.parallel
@pytest.mark.parametrize("age", range(3))
def test_a_file_of_rows_is_migrated(age, tmp_path):
    path, rows = COMM.bcast(tmp_path) / "file", np.array([1, 2])[: 2 * (COMM.rank == 0)]
    write_rows(COMM, path, VERSIONS[age], {"x": rows}, {"steps": []})
    found = read_rows(COMM, path, VERSIONS[-1])
    assert (COMM.allreduce(found.arrays["x"].tolist()), found.entries["state"]["steps"]) == (
        EXPECTED[age]
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": "4"}, "version 4, newer than the version 3"),
        ({"format_version": "0"}, "no format version"),
        ({"format_version": "one"}, "no format version"),
        ({"format": "dolfinx_fosls.checkpoint"}, "not a sample.*read_checkpoint reads it"),
        ({"state": "{}"}, "no valid sample"),
    ],
)
def test_what_cannot_be_migrated_is_refused(changes, message):
    header = VERSIONS[0].header(state='{"steps": []}') | changes
    with pytest.raises(FileError, match=message):
        VERSIONS[-1].decode("it", encode(header, {"x": np.array([1, 2])}))
