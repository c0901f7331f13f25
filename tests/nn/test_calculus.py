"""The paper's identities for parallelization, sum, concatenation and identity."""

import network_cases as cases
import numpy as np
import pytest
import scipy.sparse as sp
import torch

from dolfinx_fosls import InputError, nn

NAMES = ["relu", "bisu", "relu2", "id"]


def random_network(rng, inputs, outputs, depth):
    widths = [inputs, *rng.integers(1, 6, depth - 1), outputs]
    layers = []
    for number in range(depth):
        shape = (widths[number + 1], widths[number] + 1)
        entries = rng.standard_normal(shape) * (rng.random(shape) < 0.7)
        names = "id" if number == depth - 1 else rng.choice(NAMES, shape[0]).tolist()
        layers.append(nn.Layer(entries[:, 1:], entries[:, 0], names))
    return nn.Network(layers)


def assert_realizes(network, points, expected):
    literal = cases.multiply_out(network.layers, points)
    for found in (network(points), network.realize(points), literal):
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-10)


def test_a_network_by_hand():
    first = nn.Layer([[1, 0], [1, 0], [0, 2], [1, 1]], [0, 0, 0, -1], NAMES)
    network = nn.Network([first, nn.Layer(sp.eye_array(4))])
    expected = [[3, 1, 16, 4], [0, 0, 0, -2], [0, 0, 4, -2]]
    assert_realizes(network, [[3, 2], [0, -1], [-2, 1]], expected)
    assert (network.depth, network.size, first.activations) == (2, 10, tuple(NAMES))


@pytest.mark.parametrize("seed", range(25))
def test_identities(seed):
    rng = np.random.default_rng(seed)
    d, n, depth, other_depth = rng.integers(1, 5, 4)
    a, b, c = (random_network(rng, d, n, depth) for _ in range(3))
    outer = random_network(rng, n, 2, other_depth)
    x = rng.standard_normal((20, d))
    va, vb, vc = (cases.multiply_out(network.layers, x) for network in (a, b, c))

    parallel = nn.parallelize(a, b, c)
    assert_realizes(parallel, x, np.hstack([va, vb, vc]))
    assert (parallel.depth, parallel.size) == (depth, a.size + b.size + c.size)

    total = nn.add(a, b, c)
    assert_realizes(total, x, va + vb + vc)
    assert total.depth == depth
    assert total.size <= a.size + b.size + c.size

    chain = nn.concatenate(outer, a)
    assert_realizes(chain, x, cases.multiply_out(outer.layers, va))
    assert chain.depth == depth + other_depth - 1

    unit = nn.identity(d, other_depth)
    assert np.array_equal(unit(x), x)
    assert unit.depth == other_depth
    assert unit.size <= 2 * d * other_depth
    assert_realizes(nn.concatenate(nn.identity(n, 3), a, unit), x, va)


def test_networks_on_different_meshes_combine():
    meshes = [cases.unstructured(2, seed=seed) for seed in (1, 2)]
    a, b = (nn.from_arrays(v, c, np.sin(5 * v[:, 0])) for v, c in meshes)
    x = np.random.default_rng(0).random((50, 2))
    assert_realizes(nn.add(a, b), x, cases.values(a, x) + cases.values(b, x))
    halve = nn.Network([nn.Layer(torch.eye(2) / 2)])
    assert_realizes(nn.concatenate(a, halve), x, cases.values(a, x / 2))


def test_mismatches_are_named():
    rng = np.random.default_rng(0)
    a = random_network(rng, 2, 3, 2)
    for word, attempt in [
        ("depth", lambda: nn.parallelize(a, random_network(rng, 2, 3, 3))),
        ("in_features", lambda: nn.parallelize(a, random_network(rng, 1, 3, 2))),
        ("out_features", lambda: nn.add(a, random_network(rng, 2, 1, 2))),
        ("2 inputs", lambda: nn.concatenate(a, a)),
        ("separate", lambda: nn.add([a, a])),
        ("positive", lambda: nn.identity(2, 0)),
        ("tanh", lambda: nn.Layer([[1]], None, "tanh")),
        ("2 activations", lambda: nn.Layer([[1]], None, ["id", "id"])),
        ("bias", lambda: nn.Layer([[1]], [1, 2])),
        ("matrix", lambda: nn.Layer([1, 2])),
        ("last layer", lambda: nn.Network([nn.Layer([[1]], None, "relu")])),
        ("takes 2", lambda: nn.Network([nn.Layer([[1]]), nn.Layer([[1, 1]])])),
    ]:
        with pytest.raises(InputError, match=word):
            attempt()
