"""Homogeneous monomials in barycentric coordinates, and ReLU^2 layers that multiply them out.

The coordinates add up to 1, so the monomials of degree exactly k span all polynomials up to
degree k. They are the Bernstein basis up to scale, and as well conditioned on any simplex.
Kept apart from `nn` because counting a network's weights must not import torch.
"""

from functools import cache
from itertools import combinations_with_replacement

import numpy as np


@cache
def monomials(dim: int, degree: int) -> dict[tuple[int, ...], int]:
    """The position of each monomial, given as its ascending factors: (0, 2, 2) is l0 l2^2."""
    factors = combinations_with_replacement(range(dim + 1), degree)
    return {monomial: position for position, monomial in enumerate(factors)}


def tabulate(barycentric: np.ndarray, degree: int) -> np.ndarray:
    """The monomials at points: (..., dim + 1) -> (..., monomials)."""
    factors = np.array(list(monomials(barycentric.shape[-1] - 1, degree)), dtype=np.intp)
    return barycentric[..., factors].prod(axis=-1)


def elevation(dim: int, low: int, high: int) -> np.ndarray:
    """The matrix that gives the monomials of degree `low` from those of degree `high`."""
    result = np.eye(len(monomials(dim, low)))
    for degree in range(low, high):
        source, target = monomials(dim, degree), monomials(dim, degree + 1)
        step = np.zeros((len(source), len(target)))
        for monomial, row in source.items():
            step[row, [target[tuple(sorted((*monomial, i)))] for i in range(dim + 1)]] = 1
        result = result @ step
    return result


@cache
def product_layers(dim: int, degree: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Weights of ceil(log2 degree) ReLU^2 layers on the barycentric coordinates, and a readout.

    The readout turns the last layer into the monomials of `degree`. Each layer doubles the
    degree by ab = ((a + b)^2 - a^2 - b^2) / 2; ReLU^2 is the square as no factor is negative.
    """
    if degree == 1:
        return [], np.eye(dim + 1)
    half = (degree + 1) // 2
    earlier, factors = product_layers(dim, half)
    value = {
        monomial: row
        for low in (half, degree - half)
        for monomial, row in zip(monomials(dim, low), elevation(dim, low, half), strict=True)
    }
    neurons: dict[tuple[tuple[int, ...], ...], int] = {}
    entries = []
    for monomial, row in monomials(dim, degree).items():
        a, b = monomial[::2], monomial[1::2]
        squares = {(a,): 1.0} if a == b else {(a, b): 0.5, (a,): -0.5, (b,): -0.5}
        entries += [(row, neurons.setdefault(s, len(neurons)), w) for s, w in squares.items()]
    readout = np.zeros((len(monomials(dim, degree)), len(neurons)))
    for row, column, weight in entries:
        readout[row, column] = weight
    weights = np.array([sum(value[term] for term in terms) for terms in neurons])
    return [*earlier, weights @ factors], readout
