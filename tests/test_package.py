"""Imports, the public names, and the code in the README and the tutorial."""

import importlib
import re

import numpy as np
import pytest
from launch import ROOT, run

import dolfinx_fosls as fosls


def test_solving_imports_no_torch_and_dolfinx_may_follow():
    script = """
import sys
import dolfinx_fosls as fosls
assert "mpi4py.MPI" not in sys.modules
import dolfinx
run = fosls.adapt(fosls.Poisson(f=1.0), fosls.l_shape(), max_levels=2)
print("torch" in sys.modules, len(run.history))
"""
    assert run("-c", script).stdout.split() == ["False", "2"]


def test_base_install_names_the_extra():
    script = """
import sys
sys.modules.update(dict.fromkeys(["dolfinx", "mpi4py", "ufl", "basix", "petsc4py"]))
import dolfinx_fosls as fosls
try:
    fosls.solve
except fosls.FoslsError as error:
    print(error)
"""
    assert "Install the extra 'fem'" in run("-c", script).stdout


def test_reference_lists_exactly_the_public_names():
    listed = set(re.findall(r"^::: dolfinx_fosls\.(\S+)", (ROOT / "docs/api.md").read_text(), re.M))
    public = {f"errors.{name}" for name in fosls.__all__ if name.endswith(("Error", "Warning"))}
    for package, top_level in fosls._PUBLIC.items():
        module = importlib.import_module(f"dolfinx_fosls.{package}")
        public |= {f"{package}.{name}" for name in module.__all__}
        assert all(getattr(fosls, name) is getattr(module, name) for name in top_level)
        assert {package, *top_level} <= set(fosls.__all__)
    assert listed == public


def run_page(page, folder, monkeypatch):
    (folder / "demos").symlink_to(ROOT / "demos")
    monkeypatch.chdir(folder)
    code = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S))
    names = {}
    exec(compile(code, page, "exec"), names)
    return names


def test_readme(tmp_path, monkeypatch):
    names = run_page("README.md", tmp_path, monkeypatch)
    assert names["run"].converged
    (saved,) = tmp_path.glob("*.safetensors")
    assert fosls.nn.load(saved).metadata["estimate"] == names["run"].solution.estimate


def test_tutorial(tmp_path, monkeypatch):
    names = run_page("docs/tutorial.md", tmp_path, monkeypatch)
    assert names["run"].solution.estimate <= names["solution"].estimate / 5
    gradient, flux = names["gradient"].numpy(), names["values"].detach().numpy()[:, 1:]
    assert np.linalg.norm(gradient - flux) / np.linalg.norm(flux) == pytest.approx(0, abs=0.1)
    assert (tmp_path / "output/tutorial.png").stat().st_size > 10_000
