"""The loss against DOLFINx's assembly, against autograd of the network, and as a torch module."""

import copy
import pickle

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from training_cases import MIXED, PLAIN, random_coefficients

import dolfinx_fosls as fosls

SELF = MPI.COMM_SELF
ROBIN = fosls.System(
    {"u": fosls.H1(), "sigma": fosls.Hdiv()},
    lambda domain, u, sigma: [
        (ufl.div(sigma) + 1, domain.dx(lambda x: x[0] < 0.5)),
        sigma - ufl.grad(u),
        (u + ufl.dot(sigma, ufl.FacetNormal(domain.mesh)), ufl.ds),
    ],
)


def square(comm):
    return fosls.rectangle(2, comm=comm)


def cube(comm):
    return fosls.box(1, comm=comm)


def slab(comm):
    return fosls.space_time_box(2, comm=comm)


def ghosted(comm):
    return dolfinx.mesh.create_unit_square(comm, 3, 2)


CASES = {
    "poisson": (MIXED, square, 1),
    "poisson, cubic": (PLAIN, ghosted, 3),
    "helmholtz": (fosls.Helmholtz(f=1.0, k=0.5, conservative=False), square, 1),
    "elasticity": (fosls.Elasticity(f=[0.0, 1.0], lam=1e4, mu=1.0, conservative=False), square, 1),
    "stokes": (fosls.Stokes(f=lambda x: [x[1], 0 * x[0]], conservative=False), square, 1),
    "maxwell": (fosls.Maxwell(f=[1.0, 2.0, 3.0], c=1.0), cube, 2),
    "heat": (fosls.Parabolic(f=1.0, u0=lambda x: np.sin(np.pi * x[1])), slab, 1),
    "wave": (fosls.Wave(v0=1.0), slab, 1),
    "control": (fosls.OptimalControl(PLAIN, target=1.0, regularization=0.1), square, 1),
    "system": (ROBIN, square, 1),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", CASES)
def test_loss_is_the_assembled_functional_and_training_finds_its_minimum(name):
    problem, shape, degree = CASES[name]
    domain = shape(MPI.COMM_WORLD)
    loss = fosls.LeastSquaresLoss(problem, domain, degree)
    best = fosls.solve(problem, domain, degree, solver="direct")

    coefficients = random_coefficients(loss)
    solution = loss.to_solution(coefficients)
    assert loss(coefficients).item() == pytest.approx(solution.estimate**2, rel=1e-12)
    owned = slice(*solution.domain.mesh.topology.index_map(solution.domain.dim).local_range)
    per_cell = loss.per_cell(coefficients)[owned]
    dofs = solution.indicators.function_space.dofmap.list[: len(per_cell), 0]
    np.testing.assert_allclose(per_cell, solution.indicators.x.array[dofs] ** 2, rtol=1e-11)
    torch.testing.assert_close(loss.from_solution(solution), coefficients, rtol=0, atol=1e-12)

    gradient = torch.func.grad(loss)
    assert gradient(loss.from_solution(best)).norm() < 1e-10 * gradient(0 * coefficients).norm()

    layer = loss.preconditioner()
    step = -torch.func.grad(lambda z: loss(layer(z)))(0 * coefficients) / 2
    assert loss(layer(step)).sqrt().item() == pytest.approx(best.estimate, rel=1e-8)
    assert layer(random_coefficients(loss)).abs().max() < 1e6  # No null mode is blown up.


def test_loss_equals_a_functional_written_by_hand():
    domain = fosls.l_shape(2, comm=SELF)
    loss = fosls.LeastSquaresLoss(PLAIN, domain)
    coefficients = random_coefficients(loss)
    u, sigma = loss.to_solution(coefficients).fields.values()
    form = fem.form((4 * (1 + ufl.div(sigma)) ** 2 + (sigma - ufl.grad(u)) ** 2) * ufl.dx)
    assert loss(coefficients).item() == pytest.approx(fem.assemble_scalar(form), rel=1e-13)


@pytest.mark.parametrize("degree", [1, 3])
def test_autograd_of_the_literal_network_gives_the_same_loss(degree):
    loss = fosls.LeastSquaresLoss(PLAIN, fosls.l_shape(1, comm=SELF), degree)
    coefficients = random_coefficients(loss)
    nodes, weights = map(torch.tensor, basix.make_quadrature(basix.CellType.triangle, 2 * degree))
    corners = loss.cell_corners()
    edges = corners[:, 1:] - corners[:, :1]
    points = (corners[:, :1] + nodes @ edges).requires_grad_()

    values = loss.to_network(coefficients).realize(points)
    du, dsx, dsy = (
        torch.autograd.grad(output.sum(), points, retain_graph=True)[0]
        for output in values.unbind(-1)
    )
    squares = 4 * (1 + dsx[..., 0] + dsy[..., 1]) ** 2 + (values[..., 1:] - du).square().sum(-1)
    per_cell = edges.det().abs() * (squares @ weights)
    torch.testing.assert_close(loss.per_cell(coefficients), per_cell, rtol=1e-10, atol=0)
    torch.testing.assert_close(loss(coefficients), per_cell.sum(), rtol=1e-10, atol=0)


@pytest.fixture(scope="module")
def loss():
    return fosls.LeastSquaresLoss(MIXED, square(SELF))


def test_essential_conditions_hold_for_any_coefficients(loss):
    net = loss.to_network(100 * random_coefficients(loss))
    s = torch.linspace(0.01, 0.99, 9, dtype=torch.float64)
    torch.testing.assert_close(net(torch.stack([0 * s, s], dim=1))[:, 0], 1 + 2 * s)
    torch.testing.assert_close(net(torch.stack([s, 0 * s + 1], dim=1))[:, 2], 0 * s + 0.5)


def test_derivatives_of_first_and_second_order(loss):
    batch = random_coefficients(loss, 2).requires_grad_()
    layer = loss.preconditioner()
    for function in (loss, loss.per_cell, layer, layer.right_inverse, loss.expand):
        assert torch.autograd.gradcheck(function, batch, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradcheck(loss, batch)
    assert torch.autograd.gradgradcheck(loss, batch)
    torch.testing.assert_close(layer(layer.right_inverse(batch)), batch)

    hessian = torch.func.hessian(lambda z: loss(layer(z)))(batch[0].detach())
    torch.testing.assert_close(hessian, 2 * torch.eye(len(hessian), dtype=torch.float64))


def test_batches_of_any_shape_layout_and_precision(loss):
    batch = random_coefficients(loss, 2, 3)
    singly = torch.stack([loss(row) for row in batch.flatten(0, 1)]).view(2, 3)
    torch.testing.assert_close(loss(batch), singly)
    torch.testing.assert_close(loss(batch.numpy()), singly)
    torch.testing.assert_close(loss(batch[0].T.contiguous().T), singly[0])
    torch.testing.assert_close(loss.per_cell(batch).sum(-1), singly)
    torch.testing.assert_close(torch.vmap(loss)(batch), singly)
    assert loss(batch[:0]).shape == (0, 3)
    assert loss(batch.float()).dtype == torch.float64
    single = copy.deepcopy(loss).float()
    torch.testing.assert_close(single(batch), singly.float())
    torch.testing.assert_close(pickle.loads(pickle.dumps(single))(batch), singly.float())
    assert torch.equal(single.double()(batch), loss(batch))


def test_the_blocked_pass_agrees_with_the_plain_product_on_a_large_mesh():
    loss = fosls.LeastSquaresLoss(PLAIN, fosls.l_shape(24, comm=SELF))
    batch, weights = random_coefficients(loss, 3).requires_grad_(), torch.tensor([1.0, -2.0, 0.3])
    fused, plain = loss(batch), loss.per_cell(batch).sum(-1)
    torch.testing.assert_close(fused, plain, rtol=1e-13, atol=0)
    expected = torch.autograd.grad((plain * weights).sum(), batch)
    for _ in range(2):  # The second backward pass finds the stored gradient used up.
        found = torch.autograd.grad((fused * weights).sum(), batch, retain_graph=True)
        torch.testing.assert_close(found, expected)


def test_a_tiny_minimum_does_not_cancel():
    """The solution lies in the space; an expanded quadratic form would stop near 1e-13."""
    problem = fosls.Poisson(bcs=[fosls.Dirichlet(lambda x: 1 + 2 * x[1])])
    domain = fosls.rectangle(8, comm=SELF)
    loss = fosls.LeastSquaresLoss(problem, domain)
    assert 0 <= loss(loss.from_solution(fosls.solve(problem, domain))) < 1e-24


def test_a_network_trains_in_place(loss):
    coefficients = random_coefficients(loss).requires_grad_()
    net = loss.to_network(coefficients)
    torch.testing.assert_close(net.coefficients, loss.expand(coefficients))
    torch.testing.assert_close(
        net.coefficients, fosls.to_torch(loss.to_solution(coefficients)).coefficients
    )
    optimizer = torch.optim.SGD(net.parameters(), lr=1e-3)
    loss(loss.from_network(net)).backward()
    optimizer.step()
    expected = coefficients - 1e-3 * torch.func.grad(loss)(coefficients)
    torch.testing.assert_close(loss.from_network(net), expected)


@pytest.mark.parallel
def test_the_loss_is_the_same_for_any_number_of_ranks():
    alone, together = (
        fosls.LeastSquaresLoss(MIXED, fosls.refine(fosls.rectangle(1, comm=comm), bisections=3))
        for comm in (SELF, MPI.COMM_WORLD)
    )
    batch = random_coefficients(alone, 2)
    torch.testing.assert_close(together.per_cell(batch), alone.per_cell(batch), rtol=1e-12, atol=0)
    torch.testing.assert_close(together.expand(batch), alone.expand(batch))


@pytest.mark.parallel
def test_ranks_without_cells():
    domain = fosls.rectangle(1)
    loss = fosls.LeastSquaresLoss(MIXED, domain)
    solution = fosls.solve(MIXED, domain)
    assert loss(loss.from_solution(solution)).item() == pytest.approx(solution.estimate**2)


def test_bad_input_is_named(loss):
    good = random_coefficients(loss)
    other = fosls.solve(MIXED, fosls.rectangle(3, comm=SELF))
    calls = {
        "of shape": lambda: loss(good[1:]),
        "must be real": lambda: loss(good * 1j),
        "not an array": lambda: loss("zero"),
        "no parameters": lambda: loss(good, [1.0]),
        "not a batch": lambda: loss.to_network(good[None]),
        "NaN": lambda: loss.to_solution(good * np.nan),
        "this loss's mesh": lambda: loss.from_network(fosls.to_torch(other)),
        "its degree": lambda: loss.from_solution(other),
        "essential values": lambda: loss.from_network(2 * loss.to_network(good)),
        "float32 or float64": lambda: copy.deepcopy(loss).half()(good),
        "expected a problem": lambda: fosls.LeastSquaresLoss("poisson", other.domain),
        "f has NaN": lambda: fosls.LeastSquaresLoss(
            fosls.Poisson(f=lambda x: np.log(x[0] - 0.5), bcs=MIXED.bcs), other.domain
        ),
    }
    for message, call in calls.items():
        with pytest.raises(fosls.InputError, match=message):
            call()
