"""Options become the conditions, the data and the quantities that they say."""

import json
import shlex

import launch
import numpy as np
import pytest
from dolfinx import fem
from mesh_files import FILES
from pytest import approx

import dolfinx_fosls as fosls
from dolfinx_fosls.cli import inputs, parser
from dolfinx_fosls.cli.pde_options import CONDITIONS, CONTROL, PROBLEMS
from dolfinx_fosls.cli.quantities import Quantities, as_entry
from dolfinx_fosls.solvers import Quantity


def stated(line):
    options = parser.parse(["solve", *shlex.split(line)])
    domain = inputs.make_domain(options)
    return inputs.make_problem(options, inputs.Reader(options, domain)), domain


@pytest.mark.parametrize(
    ("line", "kind", "expected"),
    [
        ("poisson --robin right,4=750", "Robin", {"h": 750, "value": 0, "on": ("right", 4)}),
        ("poisson --robin 'max(1, 2), -20'", "Robin", {"h": 2, "value": -20, "on": None}),
        ("stokes --dirichlet left=-1,free", "Dirichlet", {"value": (-1, None), "on": "left"}),
        ("stokes --dirichlet '(0, 1/2) = 0'", "Dirichlet", {"value": 0, "on": [(0, 0.5)]}),
        ("stokes --pressure -3", "Pressure", {"value": -3, "on": None}),
        ("stokes --slip 1,top", "Slip", {"on": (1, "top")}),
        ("parabolic --capacity 3 --robin right=5,-1", "Robin", {"h": 5, "value": -1}),
        ("elasticity --robin top=1e6,0,-1", "Robin", {"h": 1e6, "value": [0, -1]}),
        (
            "helmholtz --k 1 --absorbing right,top",
            "Absorbing",
            {"value": 0, "on": ("right", "top")},
        ),
        ("helmholtz --k 1 --absorbing 2", "Absorbing", {"value": 0, "on": 2}),
        ("helmholtz --k 1 --absorbing 0", "Absorbing", {"value": 0, "on": None}),
        ("helmholtz --k 1 --absorbing -2*i", "Absorbing", {"value": -2j, "on": None}),
        ("helmholtz --k 1 --absorbing 2=1+1j", "Absorbing", {"value": 1 + 1j, "on": 2}),
        ("stokes --outflow right", "Outflow", {"on": "right"}),
    ],
)
def test_conditions(line, kind, expected):
    (condition,) = stated(line)[0].bcs
    assert type(condition).__name__ == kind
    assert {name: getattr(condition, name) for name in expected} == expected


@pytest.mark.parametrize("name", sorted(set(PROBLEMS) - {CONTROL}))
def test_a_problem_is_offered_all_the_conditions_that_it_takes(name):
    problem, domain = stated(f"{name} {PROBLEMS[name].example} --n 1")
    problem = type(problem)(**{**vars(problem), "bcs": ["no condition"]})
    with pytest.raises(fosls.InputError, match="bcs must be") as refusal:
        problem.discretize(domain, 1)
    taken = [kind for kind in CONDITIONS if f"fosls.{kind.title()}" in str(refusal.value)]
    assert list(PROBLEMS[name].conditions) == taken


def test_axisymmetric_formulas_have_r_and_z():
    problem, _ = stated("poisson --axisymmetric --f r+10*z+100*y")
    assert problem.axisymmetric and problem.f([1, 2]) == 221


def test_a_formula_reads_an_earlier_solution_only_within_its_mesh(tmp_path):
    earlier = fem.Function(fem.functionspace(fosls.rectangle(2).mesh, ("P", 2)))
    earlier.interpolate(lambda x: x[0] * x[1])
    fosls.to_torch({"u": earlier}).save(tmp_path / "model.safetensors")
    line = f"elasticity --E 1 --nu 0 --earlier T={tmp_path} --thermal-strain 2*(T-1)"
    x = np.random.default_rng(0).random((3, 20))
    assert stated(line)[0].thermal_strain(x) == approx(2 * (x[0] * x[1] - 1))
    problem, wider = stated(f"{line} --upper 2,1 --n 1")
    with pytest.raises(fosls.FoslsError, match=r"T is needed at \(1\..*safetensors$"):
        problem.discretize(wider, 1)
    with pytest.raises(fosls.InputError, match="2 coordinates"):
        stated(f"{line} --domain box")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("flux", fosls.Flux()),
        (" flux  through left, 3", fosls.Flux(("left", 3))),
        ("flux of u on top", fosls.Flux("top", field="u")),
        ("mean sigma", fosls.Mean("sigma")),
        ("mean of u in côté a", fosls.Mean("u", region="côté a")),
        ("mean u on left", fosls.Mean("u", on="left")),
        ("von_mises at (1/2, 0)", fosls.PointValue("von_mises", (0.5, 0))),
    ],
)
def test_quantities(text, expected):
    mesh = ["--mesh", str(FILES / "strip_22.msh")] if " in " in text else []
    options = parser.parse(["solve", "poisson", *mesh, "--goal", text])
    domain = inputs.make_domain(options)
    goal = Quantities(options, inputs.Reader(options, domain), domain).goal
    assert (type(goal), vars(goal)) == (type(expected), vars(expected))


def test_the_report_holds_arrays_as_lists_and_no_infinity():
    entry = as_entry("a", Quantity(np.array([1.5, 2]), np.array([0.1, np.inf]), np.False_))
    assert json.loads(json.dumps(entry, allow_nan=False))["error"] == [0.1, None]
    documented = (launch.ROOT / "docs/formats/report.md").read_text(encoding="utf-8")
    assert all(f"`{key}`" in documented for key in entry)
