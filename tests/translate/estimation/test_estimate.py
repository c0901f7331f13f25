"""`estimate` for networks of this package, foreign torch models and plain callables."""

from mpi4py import MPI

import numpy as np
import pytest
import torch
from training_cases import PLAIN

import dolfinx_fosls as fosls

pytestmark = pytest.mark.parallel

SINE = fosls.Poisson(f=lambda x: 2 * np.pi**2 * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
STOKES = fosls.Stokes(f=lambda x: [x[1], 0 * x[0]])


def sine(x):
    return torch.sin(np.pi * x).prod(dim=1)


def with_flux(u):
    """A model that differentiates itself, as a PINN would."""

    def model(x):
        x.requires_grad_()
        values = u(x)
        return torch.column_stack(
            [values, *torch.autograd.grad(values.sum(), x, create_graph=True)]
        )

    return model


@pytest.mark.parametrize(
    ("problem", "shape", "n", "degree"),
    [
        (PLAIN, fosls.rectangle, 1, 1),
        (PLAIN, fosls.l_shape, 2, 3),
        (STOKES, fosls.rectangle, 2, 2),
        (fosls.Maxwell(f=[1.0, 2.0, 3.0], c=1.0), fosls.box, 1, 2),
    ],
)
def test_a_solutions_own_network_is_given_its_estimate(problem, shape, n, degree):
    solution = fosls.solve(problem, shape(n), degree)
    result = fosls.estimate(problem, solution.domain, fosls.to_torch(solution), degree)
    assert result.solver is None
    assert result.estimate == pytest.approx(solution.estimate, rel=1e-9)
    assert (result.error_bound is None) == (problem is not PLAIN)
    assert (result.error_bound or 0) == pytest.approx(solution.error_bound or 0, rel=1e-9)
    np.testing.assert_allclose(result.indicators.x.array, solution.indicators.x.array, rtol=1e-8)
    assert list(result.distance) == list(solution.fields)
    assert max(result.distance.values()) < 1e-12


@pytest.mark.parametrize("given", [["u"], ["sigma"], ["p", "u"]])
def test_missing_fields_are_the_best_ones(given):
    """A minimiser's fields are also the best for each other, the pressure's constant included."""
    solution = fosls.solve(STOKES, fosls.rectangle(2), 2)
    part = fosls.to_torch({name: solution[name] for name in given})
    result = fosls.estimate(STOKES, solution.domain, part, 2)
    assert list(result.distance) == given
    for name, field in solution.fields.items():
        np.testing.assert_allclose(result[name].x.array, field.x.array, atol=1e-9)


def test_the_exact_solution_converges_at_the_rates_of_interpolation():
    coarse, fine = (fosls.estimate(SINE, fosls.rectangle(n), with_flux(sine)) for n in (8, 16))
    assert coarse.estimate / fine.estimate == pytest.approx(2, rel=0.05)
    assert coarse.distance["u"] / fine.distance["u"] == pytest.approx(4, rel=0.05)
    assert coarse.distance["sigma"] / fine.distance["sigma"] == pytest.approx(2, rel=0.05)
    assert coarse.gradient_distance["u"] / fine.gradient_distance["u"] == pytest.approx(2, rel=0.05)


def test_bound_and_distance_enclose_a_known_error():
    def wrong(x):
        return sine(x) + 0.1 * sine(2 * x)

    error = 0.1 * np.pi * 2**0.5  # The norm of the second term's gradient.
    best = fosls.estimate(SINE, fosls.rectangle(12), wrong, 3)
    assert error <= best.error_bound + best.gradient_distance["u"] < 1.3 * error
    assert fosls.estimate(SINE, best.domain, with_flux(wrong), 3).estimate > 5 * best.estimate


def test_the_distance_shows_what_the_mesh_misses_and_a_wrong_boundary_value():
    domain = fosls.rectangle(2)
    unseen = fosls.estimate(PLAIN, domain, lambda x: sine(2 * x))  # Zero at all vertices.
    assert unseen.distance["u"] == pytest.approx(0.5, rel=0.01)
    assert unseen.gradient_distance["u"] == pytest.approx(np.pi * 2**0.5, rel=0.01)
    # One minus the centre's hat function, whose integral is 1/4 and that of its square 1/8.
    constant = fosls.estimate(PLAIN, domain, lambda x: torch.ones(len(x), 1))
    assert constant.distance["u"] == pytest.approx((1 - 2 / 4 + 1 / 8) ** 0.5)


def test_models_of_any_kind_agree():
    torch.manual_seed(0)
    module = torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.Tanh(), torch.nn.Dropout())
    weight, bias = (p.detach().numpy() for p in module.parameters())
    domain = fosls.rectangle(3)
    expected = fosls.estimate(PLAIN, domain, lambda x: np.tanh(x.astype(float) @ weight.T + bias))
    assert expected.gradient_distance == {}
    with torch.no_grad():
        results = [fosls.estimate(PLAIN, domain, m) for m in (module, lambda x: module[:2](x))]
    for result in results:
        assert result.estimate == pytest.approx(expected.estimate, rel=1e-5)
        assert result.distance == pytest.approx(expected.distance, rel=1e-5)
        assert list(result.gradient_distance) == ["u"]
    assert module[2].training
    assert module[0].weight.grad is None
    reordered = fosls.estimate(
        PLAIN, domain, lambda x: module[:2](x)[:, [1, 2, 0]], fields=["sigma", "u"]
    )
    assert reordered.estimate == pytest.approx(expected.estimate, rel=1e-5)
    alone = fosls.estimate(PLAIN, fosls.rectangle(3, comm=MPI.COMM_SELF), module)
    assert alone.distance == pytest.approx(expected.distance, rel=1e-5)


@pytest.mark.parametrize(
    ("model", "fields", "message"),
    [
        (lambda x: x, None, "has 2 outputs"),
        (lambda x: x.repeat(1, 2), None, "has 4 outputs"),
        (lambda x: x.sum(), None, "must return real values"),
        (lambda x: (x, x), None, "one tensor"),
        (lambda x: 1 / x.sum(1), None, r"infinite at \[0.0, 0.0\]"),
        (torch.nn.Linear(5, 1), None, "evaluating the model failed"),
        (sine, ["v"], "fields must list"),
        ("model.pt", None, "module or a callable"),
    ],
)
def test_bad_models_are_refused_on_every_rank(model, fields, message):
    with pytest.raises(fosls.InputError, match=message):
        fosls.estimate(PLAIN, fosls.rectangle(2), model, fields=fields)
