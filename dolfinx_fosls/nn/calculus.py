"""The calculus of networks (Petersen and Voigtlaender, as recalled in the paper).

Each operation takes a snapshot of its arguments' layers and returns a plain `Network`.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from dolfinx_fosls.errors import InputError
from dolfinx_fosls.nn.layers import Layer
from dolfinx_fosls.nn.network import Network


def parallelize(*networks: Network) -> Network:
    """The network x -> (a(x), b(x), ...). The depths must be equal; the sizes add up."""
    _require_equal(networks, "parallelize", "in_features", "depth")
    first, *others = zip(*(network.layers for network in networks), strict=True)
    layers = [side_by_side(first, sp.vstack), *(side_by_side(o, sp.block_diag) for o in others)]
    return Network(layers).to(networks[0].like.device)


def add(*networks: Network) -> Network:
    """The network x -> a(x) + b(x) + ... The depths must be equal; the sizes at most add up.

    Networks on one finite element space have a cheaper sum, `a + b`, with shared hidden layers.
    """
    _require_equal(networks, "add", "in_features", "out_features", "depth")
    unit = sp.eye_array(networks[0].out_features, dtype=np.float32)
    total = Network([Layer(sp.hstack([unit] * len(networks)))])
    return concatenate(total, parallelize(*networks))


def concatenate(*networks: Network) -> Network:
    """The composition x -> a(b(...(x))): the last argument acts first.

    The two affine maps at each joint merge into one, so two networks of depths L and M give
    one of depth L + M - 1.
    """
    _require_equal(networks, "concatenate")
    layers = reduce(_compose, (network.layers for network in networks))
    return Network(layers).to(networks[-1].like.device)


def identity(dim: int, depth: int = 1, dtype: torch.dtype = torch.float64) -> Network:
    """The ReLU network x -> x = relu(x) - relu(-x), of size at most 2 * dim * depth.

    `concatenate(identity(n, k + 1), a)` makes a network with n outputs k layers deeper.
    """
    if not all(isinstance(n, int | np.integer) and n >= 1 for n in (dim, depth)):
        raise InputError(f"dim and depth must be positive integers, not {dim!r} and {depth!r}")
    unit = sp.eye_array(dim)
    if depth == 1:
        return Network([Layer(unit)]).to(dtype)
    split = sp.vstack([unit, -unit])
    carry = [Layer(sp.eye_array(2 * dim), None, "relu")] * (depth - 2)
    return Network([Layer(split, None, "relu"), *carry, Layer(split.T)]).to(dtype)


def _compose(outer: list[Layer], inner: list[Layer]) -> list[Layer]:
    if outer[0].in_features != inner[-1].out_features:
        raise InputError(
            f"cannot concatenate: a network with {outer[0].in_features} inputs "
            f"follows one with {inner[-1].out_features} outputs"
        )
    (a, b, codes), (inner_a, inner_b, _) = outer[0].to_scipy(), inner[-1].to_scipy()
    return [*inner[:-1], Layer(a @ inner_a, a @ inner_b + b, codes), *outer[1:]]


def side_by_side(layers: Sequence[Layer], join: Callable[[Any], Any]) -> Layer:
    """One layer with the neurons of all, whose weights `join` puts together."""
    weights, biases, codes = zip(*(layer.to_scipy() for layer in layers), strict=True)
    return Layer(join(weights), np.concatenate(biases), np.concatenate(codes))


def _require_equal(networks: Sequence[Network], operation: str, *attributes: str) -> None:
    if not networks or not all(isinstance(network, Network) for network in networks):
        raise InputError(f"{operation} takes one or more networks as separate arguments")
    for attribute in attributes:
        values = [getattr(network, attribute) for network in networks]
        if len(set(values)) > 1:
            advice = "; concatenate with identity() to deepen one" if attribute == "depth" else ""
            raise InputError(f"cannot {operation} networks with {attribute} {values}{advice}")
