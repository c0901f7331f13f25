"""What determines a network, as the writers of files see it. They know no network class."""

from dataclasses import dataclass

import numpy as np

from dolfinx_fosls.nn.fe.spaces import ProductSpace
from dolfinx_fosls.nn.layers import Layer
from dolfinx_fosls.nn.search.locator import Locator


@dataclass(frozen=True)
class MeshParts:
    """The parts of a network on a mesh. A basis has no coefficients."""

    space: ProductSpace
    construction: str
    locator: Locator
    coefficients: np.ndarray | None = None


type Parts = list[Layer] | MeshParts
