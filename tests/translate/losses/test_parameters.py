"""Losses with parameters, against the loss and the solution of each member alone."""

from mpi4py import MPI

import numpy as np
import pytest
import torch
import ufl
from training_cases import RANGES, left_half, random_coefficients, right_half, two_materials

import dolfinx_fosls as fosls

POINTS = torch.tensor([[1, 0, 0], [100, 2, 1], [3.7, -0.4, 0.2]], dtype=torch.float64)


@pytest.mark.parallel
def test_a_batch_of_parameters_gives_each_members_loss():
    domain = fosls.rectangle(2)
    family = fosls.LeastSquaresLoss(two_materials, domain, parameters=RANGES)
    batch = random_coefficients(family, len(POINTS))
    totals, per_cell = family(batch, POINTS), family.per_cell(batch, POINTS)
    for i, point in enumerate(POINTS):
        problem = two_materials(*point.tolist())
        alone = fosls.LeastSquaresLoss(problem, domain)
        assert totals[i].item() == pytest.approx(alone(batch[i]).item(), rel=1e-12)
        torch.testing.assert_close(per_cell[i], alone.per_cell(batch[i]), rtol=1e-11, atol=0)
        torch.testing.assert_close(family.expand(batch, POINTS)[i], alone.expand(batch[i]))
        assert family.to_solution(batch[i], point).estimate == pytest.approx(totals[i].sqrt())

        layer = family.preconditioner(point)
        slope = torch.func.grad(lambda z, p=point, P=layer: family(P(z), p))(0 * batch[i])
        best = family.from_solution(fosls.solve(problem, domain), point)
        torch.testing.assert_close(layer(-slope / 2), best)


@pytest.mark.parallel
def test_ranks_without_cells():
    family = fosls.LeastSquaresLoss(two_materials, fosls.rectangle(1), parameters={"a": (1, 9)})
    coefficients = random_coefficients(family)
    expected = family.to_solution(coefficients, [2]).estimate ** 2
    assert family(coefficients, [2]).item() == pytest.approx(expected, rel=1e-12)


def test_coefficients_by_region_in_a_system():
    def system(left, right):
        return fosls.System(
            {"u": fosls.H1(bcs=[fosls.Essential(0.0)]), "sigma": fosls.Hdiv()},
            lambda domain, u, sigma: [
                ufl.div(sigma) + 1,
                (sigma - left * ufl.grad(u), domain.dx(left_half)),
                (sigma - right * ufl.grad(u), domain.dx(right_half)),
            ],
        )

    ranges = {"left": (0.1, 10), "right": (0.1, 10)}
    loss = fosls.LeastSquaresLoss(system, fosls.rectangle(2, comm=MPI.COMM_SELF), parameters=ranges)
    coefficients = random_coefficients(loss)
    expected = loss.to_solution(coefficients, [0.3, 7.0]).estimate ** 2
    assert loss(coefficients, [0.3, 7.0]).item() == pytest.approx(expected, rel=1e-12)


def test_gradients_broadcasting_and_bad_parameters():
    domain = fosls.rectangle(2, comm=MPI.COMM_SELF)
    family = fosls.LeastSquaresLoss(two_materials, domain, parameters=RANGES)
    assert family.parameter_ranges == RANGES
    coefficients = random_coefficients(family, 2, 1)
    assert family(coefficients, POINTS).shape == (2, 3)
    arguments = (coefficients.requires_grad_(), POINTS[2].clone().requires_grad_())
    assert torch.autograd.gradcheck(family, arguments)
    refusals = {
        "needs values": None,
        "'a' is 0.5, outside": [0.5, 0, 0],
        "'f' is nan": [2, np.nan, 0],
        "of shape": [1.0],
        "does not match": POINTS[:, None],
    }
    for message, parameters in refusals.items():
        with pytest.raises(fosls.InputError, match=message):
            family(coefficients, parameters)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("member", "ranges", "message"),
    [
        (lambda f: two_materials(f=np.exp(f)), {"f": (0, 1)}, "not affine in 'f'"),
        (two_materials, {"a": (0.9, 100)}, "smallest coefficient"),
        (lambda s, t: two_materials(f=s * t), {"s": (0, 1), "t": (0, 1)}, "multiply each other"),
        (
            lambda s: fosls.Poisson(1.0, bcs=[fosls.Dirichlet(0.0, "left" if s < 0.9 else "top")]),
            {"s": (0, 1)},
            "same essential boundary",
        ),
        (two_materials, {"f": (1, 1)}, "low < high"),
        (two_materials, ["f"], "must be a dict"),
        (two_materials, {"g": (0, 1)}, "unexpected keyword"),
        (two_materials(), {"f": (0, 1)}, "function of \\(f\\)"),
    ],
)
def test_other_families_are_refused(member, ranges, message):
    with pytest.raises(fosls.InputError, match=message):
        fosls.LeastSquaresLoss(member, fosls.rectangle(2), parameters=ranges)
