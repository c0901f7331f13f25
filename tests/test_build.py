"""A build of DOLFINx that the package cannot vouch for is named at once."""

import warnings

import dolfinx
import numpy as np
import pytest
from launch import run

import dolfinx_fosls as fosls
from dolfinx_fosls.common import runtime

prepare_again = runtime.prepare.__wrapped__


@pytest.mark.parametrize(
    ("scalar", "words"),
    [(np.complex128, "complex scalars"), (np.float32, r"single-precision scalars \(float32\)")],
)
def test_other_scalars_are_refused(scalar, words, monkeypatch):
    monkeypatch.setattr(dolfinx, "default_scalar_type", scalar)
    with pytest.raises(fosls.UnsupportedError, match=words):
        prepare_again()


@pytest.mark.parametrize(
    ("version", "tested"),
    [("0.11.2", True), ("0.10.0", False), ("0.12.0.dev0", False), ("0.110.0", False)],
)
def test_other_versions_get_a_warning(version, tested, monkeypatch):
    monkeypatch.setattr(dolfinx, "__version__", version)
    with warnings.catch_warnings(record=True, action="always") as caught:
        prepare_again()
    assert [f"DOLFINx {version} is untested" in str(w.message) for w in caught] == [True][tested:]


def test_the_first_use_names_the_build():
    script = """
import dolfinx_fosls as fosls, dolfinx, numpy
dolfinx.default_scalar_type = numpy.complex128
try:
    fosls.Poisson
except fosls.UnsupportedError as error:
    print(error)
"""
    assert "complex scalars (complex128)" in run("-c", script).stdout
