"""Pickles hold a file and name one function; all that torch users expect of them still holds."""

import copy
import io
import pickle
import pickletools

from mpi4py import MPI

import launch
import network_cases as cases
import numpy as np
import pytest
import torch
from training_cases import RANGES, random_coefficients, two_materials

import dolfinx_fosls as fosls
from dolfinx_fosls import nn

VERTICES, CELLS = cases.unstructured(2)
POINTS = cases.inner_points(VERTICES[CELLS])[0]


def linear(**options):
    """The network of x -> 2 x_0 - x_1."""
    return nn.from_arrays(VERTICES, CELLS, VERTICES @ [2, -1], **options)


def through_torch(thing, **options):
    stream = io.BytesIO()
    torch.save(thing, stream)
    return torch.load(io.BytesIO(stream.getvalue()), **{"weights_only": False} | options)


def names_of_ours(thing):
    operations = pickletools.genops(pickle.dumps(thing, protocol=2))
    return {name for code, name, _ in operations if code.name == "GLOBAL" and "fosls" in name}


NETWORKS = {
    "function": linear,
    "single": lambda: linear().float(),
    "relu": lambda: linear(activations="relu"),
    "basis": lambda: fosls.basis_network(fosls.Poisson(), cases.make_mesh(VERTICES, CELLS)),
    "layers": lambda: linear().to_layers(),
    "half": lambda: nn.identity(2, 3).half(),
}


@pytest.mark.parametrize("kind", NETWORKS)
def test_a_network_comes_back_by_one_public_name(kind):
    network = NETWORKS[kind]().eval().requires_grad_(False)
    network.metadata, network.note = {"shape": (2, 3), 4: {"not JSON"}}, "mine"
    assert names_of_ours(network) == {"dolfinx_fosls.nn restore"}
    twin = through_torch(network)
    for fact in ("__class__", "depth", "fields", "metadata", "note"):
        assert getattr(twin, fact) == getattr(network, fact)
    assert not any(part.training for part in twin.modules())
    assert not any(parameter.requires_grad for parameter in twin.parameters())
    torch.testing.assert_close(twin.state_dict(), network.state_dict(), rtol=0, atol=0)
    torch.testing.assert_close(twin(POINTS), network(POINTS), rtol=0, atol=0)


def test_a_loss_comes_back_without_dolfinx_objects():
    domain = fosls.rectangle(2, comm=MPI.COMM_SELF)
    loss = fosls.LeastSquaresLoss(two_materials, domain, parameters=RANGES).float().eval()
    assert names_of_ours(loss) == {"dolfinx_fosls.nn restore"}
    twin, free, point = through_torch(loss), random_coefficients(loss), [5.0, 1.5, 0.5]
    assert (type(twin), twin.training, twin.state_dict()) == (nn.Loss, False, {})
    assert twin(free, point).dtype == torch.float32
    estimate = copy.deepcopy(loss).double().to_solution(free, point).estimate
    assert twin(free, point).item() == pytest.approx(estimate**2, rel=1e-5)


def test_an_optimizer_stays_tied_to_a_network_inside_a_model():
    network = linear()
    model = torch.nn.Sequential(torch.nn.Identity(), network)
    optimizer = torch.optim.SGD(model.parameters(), lr=1.0)
    for twin, stepper in (through_torch((model, optimizer)), copy.deepcopy((model, optimizer))):
        twin[1].coefficients.sum().backward()
        stepper.step()
        np.testing.assert_allclose(twin(POINTS).detach()[:, 0], POINTS @ [2, -1] - 1, atol=1e-13)
    assert copy.copy(network).coefficients is network.coefficients


def test_map_location_moves_the_whole_network():
    with torch.serialization.safe_globals([nn.restore]):
        twin = through_torch(linear(), map_location="meta", weights_only=True)
    assert {x.device.type for x in (*twin.parameters(), *twin.buffers())} == {"meta"}


class Doubled(nn.Network):
    def forward(self, points):
        return 2 * super().forward(points)


def test_a_users_subclass_is_not_lost():
    twin = through_torch(Doubled(nn.identity(2).layers))
    assert twin([1.0, 3.0]).tolist() == [2, 6]


def test_a_damaged_or_newer_pickle_is_refused():
    data = pickle.dumps(linear())
    for message, old, new in [
        ("damaged", b"everywhere", b"everywhore"),
        ("version 9", b'"format_version":"1"', b'"format_version":"9"'),
        ("unknown format", b"fosls.network", b"fosls.netwerk"),
    ]:
        with pytest.raises(fosls.FileError, match=message):
            pickle.loads(data.replace(old, new))


SHARED = """
import torch, dolfinx_fosls as fosls

def raise_by_one(network):
    network.coefficients.data += 1

if __name__ == "__main__":
    network = fosls.nn.from_arrays([[0], [1]], [[0, 1]], [0, 2]).share_memory()
    child = torch.multiprocessing.get_context("spawn").Process(target=raise_by_one, args=[network])
    child.start()
    child.join()
    assert network([0.5]).item() == 2
"""


def test_another_process_trains_shared_coefficients(tmp_path):
    (tmp_path / "shared.py").write_text(SHARED)
    launch.run("-W", "error::UserWarning", tmp_path / "shared.py")
