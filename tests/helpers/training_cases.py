"""Problems that the tests of training share, so that they share compiled forms too."""

import numpy as np
import torch

import dolfinx_fosls as fosls

PLAIN = fosls.Poisson(f=1.0)
MIXED = fosls.Poisson(
    f=lambda x: np.exp(x[0] - x[1]),
    bcs=[fosls.Dirichlet(lambda x: 1 + 2 * x[1], on="left"), fosls.Neumann(0.5, on="top")],
)


def random_coefficients(loss, *batch):
    """The same on every rank."""
    generator = torch.Generator().manual_seed(0)
    return torch.randn(*batch, loss.num_coefficients, dtype=torch.float64, generator=generator)


def left_half(x):
    return x[0] < 0.5


def right_half(x):
    return x[0] > 0.5


def two_materials(a=4.0, f=1.0, value=0.0):
    """A family; `value` is that of u on the left side, where the coefficient is 1."""
    return fosls.Poisson(f, {left_half: 1.0, right_half: a}, bcs=[fosls.Dirichlet(value, "left")])


RANGES = {"a": (1, 100), "f": (-2, 2), "value": (0, 1)}
