"""The network of a run equals it."""

import numpy as np
import pytest
from network_cases import assert_equals_run, warming

import dolfinx_fosls as fosls
from dolfinx_fosls.translate.networks import runs

pytestmark = pytest.mark.parallel


def test_a_run_with_unequal_steps(monkeypatch):
    monkeypatch.setattr(runs, "_CHUNK", 100)
    problem = fosls.Parabolic(f=2.0, u0=1.0)
    run = fosls.march(problem, fosls.rectangle(2), T=1.0, steps=[0, 0.01, 0.3, 0.4, 0.7, 1])
    network = fosls.to_torch(run)
    assert_equals_run(network, run)
    assert np.array_equal(network.times, run.times)
    assert network.metadata["relative_error"] == run.relative_error > 0
    comm = run.domain.comm
    on_last = fosls.to_torch(run, root=comm.size - 1)
    assert (on_last is not None) == (comm.rank == comm.size - 1)
    assert on_last is None or on_last.coefficients.equal(network.coefficients)
    with pytest.raises(fosls.UnsupportedError, match="relu"):
        fosls.to_torch(run, activations="relu")


def test_a_thinned_run_gives_snapshots_only():
    run = warming(fosls.rectangle(1), keep=2)
    with pytest.raises(fosls.InputError, match="kept 2 of its 4 slabs"):
        fosls.to_torch(run)
    assert fosls.to_torch(run.at(0.5))([0.3, 0.6]).tolist() == pytest.approx([1.3, -1, 0])
