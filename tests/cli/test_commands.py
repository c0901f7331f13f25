"""The command's results, against exact solutions, and its refusals."""

import dataclasses
import re
import shlex
from pathlib import Path

import launch
import meshio
import numpy as np
import pytest
from matplotlib import image
from mesh_files import FILES
from pytest import approx

import dolfinx_fosls as fosls
from dolfinx_fosls.cli import inputs, parser
from dolfinx_fosls.cli.pde_options import CONTROL, PROBLEMS

NO_OPTION = {"bcs", "conservative"}
QUICK = "--no-picture --no-fields"
STRIP = FILES / "strip.vol"


def model_values(field, point, path="output/model.safetensors"):
    network = fosls.nn.load(path)
    return network(np.array(point))[network.fields[field]].tolist()


def test_results_and_their_protection(command):
    line = f"solve poisson --mesh {STRIP} --a a=1 --a 2=3 --dirichlet left=-y*0 --neumann right=3"
    result = command(line)
    assert (result.status, result.err) == (0, "")
    assert sorted(path.name for path in Path("output").iterdir()) == sorted(result.report["files"])
    assert result.report["num_dofs"] == 6 + 9 and result.report["estimate"] < 1e-10
    assert model_values("u", [1.5, 0.2]) == approx([3.5])
    assert meshio.read("output/fields.vtu").point_data["sigma"][:, 0] == approx(3)
    assert image.imread("output/solution.png").std() > 0.1
    documented = (launch.ROOT / "docs/formats/report.md").read_text()
    assert all(f"`{key}`" in documented for key in result.report)

    again = command(f"{line} --refine 1 {QUICK}")
    assert again.status == 1 and "--overwrite" in again.err and again.report == result.report
    assert command(f"{line} --refine 1 {QUICK} --overwrite").report["num_cells"] == 16
    assert not Path("output/solution.png").exists()


@pytest.mark.parametrize(
    ("line", "field", "point", "value"),
    [
        ('poisson --dirichlet "x < 1e-9 = 1" --dirichlet right=3', "u", [0.3, 0.6], [1.6]),
        ("helmholtz --k 2 --f -4 --dirichlet 1", "u", [0.3, 0.6], [1]),
        (
            "elasticity --lam 0 --mu 2 --dirichlet left=0 --neumann right=1,0",
            "u",
            [0.4, 0.6],
            [0.1, 0],
        ),
        ("maxwell --c 2 --f 2,4,6 --dirichlet 1,2,3", "u", [0.3, 0.6, 0.2], [1, 2, 3]),
        ("stokes --dirichlet x,-y", "u", [0.3, 0.6], [0.3, -0.6]),
        ("parabolic --T 3 --f 2 --u0 x --dirichlet left,2=2*t+x", "u", [2.5, 0.3], [5.3]),
        ("wave --v0 x --dirichlet x", "sigma", [0.4, 0.3], [0.4]),
        (f"{CONTROL} --target 2 --regularization 1 --dirichlet 2", "u", [0.4, 0.3], [2]),
    ],
    ids=lambda value: value.split()[0] if isinstance(value, str) else "",
)
def test_each_problem_reproduces_a_solution_that_its_space_holds(
    command, line, field, point, value
):
    result = command(f"solve {line} --n 2 {QUICK}")
    assert result.status == 0, result.err
    assert model_values(field, point) == approx(value, abs=1e-7)


@pytest.mark.parametrize("name", PROBLEMS)
def test_help_offers_every_argument_and_a_valid_example(command, name):
    text = command(f"solve {name} --help").out
    arguments = {
        field.name for field in dataclasses.fields(getattr(fosls, PROBLEMS[name].class_name))
    }
    assert all(f"--{argument.replace('_', '-')} " in text for argument in arguments - NO_OPTION)
    options = parser.parse(shlex.split(text.splitlines()[-1])[1:])
    domain = inputs.make_domain(options)
    inputs.make_problem(options, inputs.Reader(options, domain)).discretize(domain, options.degree)


def test_a_mesh_file_is_extruded_in_time_unless_it_holds_time():
    line = ["solve", "wave", "--mesh", str(STRIP)]
    extruded = inputs.make_domain(parser.parse([*line, "--T", "5", "--steps", "2"]))
    assert extruded.bounding_box[1] == approx([5, 2, 1]) and extruded.num_cells == 4 * 3 * 2
    assert inputs.make_domain(parser.parse([*line, "--space-time-mesh"])).dim == 2


def test_tolerance_checkpoint_and_resume(command):
    line = f"solve poisson --domain l-shape --f 1 --tol 0.1 {QUICK} --no-model -q"
    whole = command(line)
    assert (whole.status, whole.out, whole.err) == (0, "", "")
    assert whole.report["converged"] and whole.report["estimate"] <= 0.1

    stopped = command(f"{line} --overwrite --checkpoint state --max-dofs 300")
    assert stopped.status == 3 and stopped.err.startswith("fosls: warning:")
    assert stopped.report["converged"] is False and stopped.report["stopped_by"] == "max_dofs"
    assert "--resume" in command(f"{line} --checkpoint state -o elsewhere").err
    resumed = command(f"{line} --overwrite --checkpoint state --resume")
    assert resumed.report["history"][0] == stopped.report["history"][0]  # with its very timings
    assert resumed.report["num_dofs"] == whole.report["num_dofs"]
    assert resumed.report["estimate"] == approx(whole.report["estimate"])


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("solve heat", 2, "invalid choice"),
        ("solve helmholtz", 2, "--k"),
        ("solve poisson --lam 1", 2, r"--lam 1 \(see fosls solve poisson --help"),
        ("solve poisson --tol nan", 2, "finite"),
        ("solve poisson --degree 0", 2, "whole number"),
        ("solve poisson --mesh a.msh --domain box", 2, "not allowed"),
        ("solve poisson --mesh a.msh", 1, "No such file"),
        ("solve poisson --mesh a.msh --n 3", 1, "--n applies to stock"),
        ("solve poisson --resume", 1, "needs --accuracy, --tol"),
        ("solve poisson --f sin(z)", 1, "--f: .*'z'"),
        ("solve poisson --f 1 --f 2", 1, "once for each region"),
        ("solve poisson --f 1,2", 1, "scalar"),
        ("solve poisson --a -1", 1, "positive"),
        ("solve poisson --dirichlet inlet=0", 1, "inlet.*left"),
        ("solve poisson --slip left", 2, "unrecognized"),
        ("solve poisson --robin top=-5,20", 1, "positive"),
        ("solve poisson --f i", 1, "(real|complex)"),
        ("solve poisson --neumann 1", 1, "no Dirichlet"),
        ("solve poisson --earlier x=output", 1, "--earlier: 'x' has a meaning"),
        ("solve poisson --earlier T=absent", 1, "absent"),
        ("solve stokes --neumann left=0,free", 1, "--neumann: .*only components of --dirichlet"),
        (f"solve {CONTROL} --regularization 1 --target 1 --slip top", 1, "--slip does not apply"),
        ("solve maxwell --c 1 --domain rectangle", 1, "3D"),
        ("solve poisson --goal 'mean u'", 1, "--goal needs --accuracy"),
        ("solve poisson --measure heat", 1, "--measure: 'heat' is none of"),
        ("solve poisson --measure 'flux on inlet'", 1, "--measure: .*inlet.*left"),
        ("solve poisson --measure 'mean u in x > 2'", 1, "selects nothing"),
        ("solve poisson --measure 'flux on (0, 1)'", 1, "a point has a value"),
        ("solve poisson --measure 'u at 3,0'", 1, "outside"),
        ("solve poisson --measure 'u at 0,0,0'", 1, "2 numbers"),
        ("solve optimal-control --state parabolic --domain box --regularization 1", 1, r"3\+1"),
        (f"solve {CONTROL} --regularization 1 --target 1 --nu 2", 1, "--nu does not apply"),
        (f"solve {CONTROL} --regularization 1 --target 1 --state maxwell", 1, "needs --c"),
        ("export absent.safetensors a.onnx", 1, "absent"),
        (f"info {FILES / 'README.md'}", 1, "extension"),
    ],
)
def test_errors_are_one_line_and_leave_nothing(command, line, status, cause):
    result = command(line)
    assert result.status == status
    assert re.fullmatch(f"fosls: error: (?!unexpected).*{cause}.*\n", result.err)
    assert not list(Path().iterdir())


def test_export_and_info_of_a_model(command):
    command(f"solve poisson --n 2 --dirichlet x+2*y {QUICK}")
    line = "export output/model.safetensors small.safetensors --float32"
    assert command(line).status == 0
    assert model_values("u", [0.3, 0.6], "small.safetensors") == approx([1.5])
    assert "--overwrite" in command(line).err
    text = command("info small.safetensors").out
    assert re.search(r"precision +float32\ndepth +5", text) and re.search(
        "sigma +outputs 1:3", text
    )


def test_info_of_a_mesh_and_of_the_installation(command):
    text = command(f"info {FILES / 'bar_41_binary.msh'}").out
    assert re.search('region 1 "côté a" +24 tetrahedra, volume 1\n', text)
    assert re.search("facets 7 +8 faces, area 2\n", text)
    assert re.search(r'"inner" +4 faces, area 1 \(not all on the boundary', text)
    assert re.search(r"DOLFINx +0\.\d+.*\nPETSc +3\.", command("info").out)


def test_help_imports_nothing_heavy():
    result = launch.run("-X", "importtime", "-m", "dolfinx_fosls.cli", "solve", "--help")
    assert "examples:" in result.stdout and "argparse" in result.stderr
    assert not re.search("numpy|torch|mpi4py|ufl", result.stderr)


def test_accuracy_is_reached_and_shown_as_a_percentage(command):
    result = command("solve poisson --domain l-shape --f 1 --accuracy 20% --no-fields --no-picture")
    report = result.report
    assert (result.status, report["stopped_by"], report["conservative"]) == (0, "accuracy", True)
    assert 0.1 < report["relative_error"] <= 0.2
    shown = f"{100 * report['relative_error']:.0f}%"
    assert f"error        {shown} of u" in result.out
    assert fosls.nn.load("output/model.safetensors").metadata["error"] == shown
    plain = command(f"solve poisson --f 1 --accuracy 0.5 --no-conservative {QUICK} --overwrite")
    assert plain.report["conservative"] is False


@pytest.mark.parametrize(
    ("line", "boxes"),
    [
        ("poisson --n 3", 3 * 3),
        ("poisson --n 2 --lower -1,0 --upper 4,0.5", 20 * 2),
        ("poisson --upper 1,2", 8 * 16),
        ("poisson --n 3,3 --upper 10,1", 3 * 3),
        ("poisson --domain box --n 2 --upper 5,1,1.6", 10 * 2 * 3),
        ("wave --n 2 --upper 3,1", 2 * 6 * 2),
        ("wave --n 2 --upper 3", 2 * 2),
    ],
)
def test_one_number_of_divisions_gives_near_cubic_cells(line, boxes):
    domain = inputs.make_domain(parser.parse(["solve", *line.split()]))
    assert domain.num_cells == boxes * {2: 2, 3: 6}[domain.dim]


def test_a_foil_gets_stretched_cells_and_a_warning(monkeypatch):
    monkeypatch.setattr(inputs, "_MOST_CELLS", 6 * 2 * 10 * 10)
    with pytest.warns(fosls.FoslsWarning, match="--n 10,10,2"):
        inputs.make_domain(
            parser.parse(["solve", "maxwell", "--c", "1", "--n", "2", "--upper", "1,1,1e-9"])
        )
