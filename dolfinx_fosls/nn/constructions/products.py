"""The last two layers of a network on prisms, which multiply functions of t with functions of x.

docs/constructions.md derives them.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dolfinx_fosls.common.monomials import elevation
from dolfinx_fosls.nn.constructions.gated import GatedLayers
from dolfinx_fosls.nn.layers import Layer


@dataclass(frozen=True)
class Output:
    """One output, as a polynomial on each prism.

    Attributes:
        polynomials: (slabs, monomials in time, all cells' monomials in space).
        degree: That of the monomials in space.
    """

    polynomials: np.ndarray
    degree: int


def multiplying_layers(time: GatedLayers, space: GatedLayers, outputs: list[Output]) -> list[Layer]:
    """The layers that follow the hidden ones of `time` and `space`, which run side by side."""
    weights, readouts, live = [], [], time.readout(0)
    for output in outputs:
        slabs, terms, _ = output.polynomials.shape
        # The monomials in time plus 1 are a basis too, since 1 is a sum of the monomials.
        shifted = np.eye(terms) + elevation(1, 0, terms - 1)
        factors = (np.linalg.inv(shifted).T @ output.polynomials).reshape(slabs * terms, -1)
        # Powers of 2 round nothing, so equal squares cancel exactly.
        exponents = np.frexp(abs(factors).max(axis=1))[1]
        of_x = sp.csr_array(np.ldexp(factors, -exponents[:, None])) @ space.readout(output.degree)
        of_t = time.readout(terms - 1) + 3 * sp.kron(live, np.ones((terms, 1)))
        signs = np.array([[1.0], [-1.0]])
        weights.append(sp.hstack([sp.kron(of_t, abs(signs)), sp.kron(of_x, signs)]))
        readouts.append(sp.csr_array(np.kron(np.ldexp(0.25, exponents), signs.T)))
    weight = sp.vstack(weights)
    return [Layer(weight, np.full(weight.shape[0], -2.0), "relu2"), Layer(sp.block_diag(readouts))]
