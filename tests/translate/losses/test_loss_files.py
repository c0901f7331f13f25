"""Saved losses: the same numbers without FEniCSx, and clear errors for bad files."""

from mpi4py import MPI

import launch
import numpy as np
import pytest
import safetensors.numpy
import torch
from training_cases import RANGES, random_coefficients, two_materials

import dolfinx_fosls as fosls
from dolfinx_fosls.common.tensor_file import encode

TRAIN_ELSEWHERE = """
import sys
sys.modules.update(dict.fromkeys(["dolfinx", "ufl", "basix", "ffcx", "mpi4py", "petsc4py"]))
import torch
import dolfinx_fosls as fosls

loss, point = fosls.nn.load_loss("loss.safetensors"), [5.0, 1.5, 0.5]
layer = loss.preconditioner(point)
latent = torch.zeros(loss.num_coefficients, dtype=torch.float64, requires_grad=True)
loss(layer(latent), point).backward()
loss.to_network(layer(-latent.grad / 2), point).save("trained.safetensors")
"""


@pytest.fixture(scope="module")
def domain():
    return fosls.rectangle(4, comm=MPI.COMM_SELF)


@pytest.fixture(scope="module")
def family(domain):
    return fosls.LeastSquaresLoss(two_materials, domain, parameters=RANGES)


def test_training_without_fenicsx_arrives_at_the_solution(family, domain, tmp_path):
    family.save(tmp_path / "loss.safetensors")
    launch.run("-c", TRAIN_ELSEWHERE, cwd=tmp_path)
    trained = fosls.nn.load(tmp_path / "trained.safetensors")
    solved = fosls.to_torch(fosls.solve(two_materials(5.0, 1.5, 0.5), domain))
    torch.testing.assert_close(trained.coefficients, solved.coefficients)


def test_a_round_trip_changes_no_digit(domain, tmp_path):
    loss = fosls.LeastSquaresLoss(two_materials(value=0.3), domain)
    loss.save(tmp_path / "loss.safetensors")
    loaded, batch = fosls.nn.load_loss(tmp_path / "loss.safetensors"), random_coefficients(loss, 2)
    for method in ("forward", "per_cell", "expand"):
        assert torch.equal(getattr(loaded, method)(batch), getattr(loss, method)(batch))
    assert torch.equal(loaded.from_network(loss.to_network(batch[0])), batch[0])


def test_bad_files_are_refused(family, tmp_path):
    path = tmp_path / "loss.safetensors"
    with pytest.raises(fosls.InputError, match="is saved as"):
        family.save(tmp_path / "loss.pt")
    family.to_network(random_coefficients(family), [1, 0, 0]).save(path)
    foreign = path.read_bytes()
    family.save(path)
    sound, arrays = path.read_bytes(), safetensors.numpy.load_file(path)
    with safetensors.safe_open(path, "numpy") as file:
        header = file.metadata()
    astray = arrays | {"matrix.indices": np.full_like(arrays["matrix.indices"], 10**6)}
    files = {
        "truncated": sound[: len(sound) // 2],
        "damaged": sound[:-1] + bytes([sound[-1] ^ 1]),
        "not a loss": foreign,
        "newer": safetensors.numpy.save(arrays, header | {"format_version": "99"}),
        "no valid loss": encode(header, astray),
    }
    for message, contents in files.items():
        path.write_bytes(contents)
        with pytest.raises(fosls.FileError, match=message):
            fosls.nn.load_loss(path)
    with pytest.raises(fosls.FileError, match="absent"):
        fosls.nn.load_loss(tmp_path / "absent.safetensors")
