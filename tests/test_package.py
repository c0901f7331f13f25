"""Imports, the public names, and the code in the README and the tutorial."""

import ast
import inspect
import json
import re
import shutil

import numpy as np
import pytest
import torch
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
    top_level = {name: getattr(fosls, name) for name in fosls.__all__}
    for package in [name for name, value in top_level.items() if inspect.ismodule(value)]:
        public |= {f"{package}.{name}" for name in top_level[package].__all__}
    for name, value in top_level.items():
        if not inspect.ismodule(value):
            assert f"{value.__module__.split('.')[1]}.{name}" in public
    assert listed == public


def test_no_module_and_no_imported_name_is_private():
    """ruff's PLC2701 passes over imports within one top-level package."""
    private = []
    for path in (ROOT / "dolfinx_fosls").rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_bytes()))
        imported = [node.name for node in nodes if isinstance(node, ast.alias)]
        names = [path.parent.name, path.stem, *imported]
        private += [f"{path}: {name}" for name in names if re.match(r"_(?!_\w+__$)", name)]
    assert not private


def test_a_new_pde_takes_one_file_and_one_line(tmp_path):
    """The manual's example, added to a copy of the package."""
    page = (ROOT / "docs/architecture.md").read_text()
    source, line = re.findall(r"```python\n(.*?)```", page, re.S)
    problems = shutil.copytree(ROOT / "dolfinx_fosls", tmp_path / "dolfinx_fosls") / "problems"
    (problems / "pdes/reaction_diffusion.py").write_text(source)
    with (problems / "registry.py").open("a") as registry:
        registry.write(line)
    script = """
import dolfinx_fosls as fosls
from dolfinx_fosls import cli
assert fosls.ReactionDiffusion is fosls.problems.ReactionDiffusion
quick = "--no-model --no-fields --no-picture"
cli.main(f"solve reaction-diffusion --c 3 --f 3*x --dirichlet x {quick}".split())
layers = "solve reaction-diffusion --c 100 --f 100 --degree 2 --dirichlet left,right=0"
assert cli.main(f"{layers} --accuracy 1% -o layers --no-fields --no-picture".split()) == 0
cli.main(["solve", "reaction-diffusion", "--help"])
"""
    text = run("-c", script, cwd=tmp_path).stdout
    assert re.search(r"--c FORMULA +The reaction, positive \(default 1\)", text)
    assert json.loads((tmp_path / "output/report.json").read_text())["estimate"] < 1e-10
    report = json.loads((tmp_path / "layers/report.json").read_text())
    assert report["conservative"] and report["stopped_by"] == "accuracy"
    assert len(report["history"]) > 1

    # The exact u is 1 - cosh(10 x - 5) / cosh(5), and its energy norm the root of (f, u).
    net = fosls.nn.load(tmp_path / "layers/model.safetensors")
    points = torch.from_numpy(np.random.default_rng(0).random((20_000, 2))).requires_grad_()
    error = net(points)[:, 0] - (1 - torch.cosh(10 * points[:, 0] - 5) / np.cosh(5))
    (gradient,) = torch.autograd.grad(error.sum(), points)
    energy = (gradient.square().sum(1) + 100 * error**2).mean().item()
    true_error = np.sqrt(energy / (100 - 20 * np.tanh(5)))
    assert 0.8 * true_error < report["relative_error"] < min(2 * true_error, 0.01)


def run_page(page, folder, monkeypatch):
    (folder / "demos").symlink_to(ROOT / "demos")
    monkeypatch.chdir(folder)
    code = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S))
    names = {}
    exec(compile(code, page, "exec"), names)
    return names


def test_readme(tmp_path, monkeypatch):
    names = run_page("README.md", tmp_path, monkeypatch)
    assert names["run"].reason == "accuracy"
    (saved,) = tmp_path.glob("*.safetensors")
    stored = fosls.nn.load(saved).metadata["relative_error"]
    assert stored == names["run"].solution.relative_error <= 0.001
    assert names["net"]([[0.6, 0.2]])[0, 0].item() == pytest.approx(18.25, abs=0.005)


def test_tutorial(tmp_path, monkeypatch):
    names = run_page("docs/tutorial.md", tmp_path, monkeypatch)
    assert names["run"].solution.relative_error <= 0.01 < names["solution"].relative_error
    gradient, flux = names["gradient"].numpy(), names["values"].detach().numpy()[:, 1:]
    assert np.linalg.norm(gradient - flux) / np.linalg.norm(flux) == pytest.approx(0, abs=0.1)
    assert (tmp_path / "output/tutorial.png").stat().st_size > 10_000
