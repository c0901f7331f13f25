"""How the residuals of a family of problems depend on its parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dolfinx_fosls.errors import InputError
from dolfinx_fosls.nn.losses.tensors import as_rows


@dataclass(frozen=True, eq=False)
class ParameterTerms:
    """Residuals that are sums of terms, each with a power of one parameter as its factor.

    A single problem has no parameters and no terms.

    Attributes:
        names: Of the parameters.
        ranges: Their lowest and highest values, (parameters, 2).
        owners: Each term's parameter.
        powers: Each term's exponent.
        products: The residual map's inputs after the coefficients, (2, products): the factor of
            term `products[0]` times entry `products[1]` of (coefficients, 1).
    """

    names: tuple[str, ...]
    ranges: np.ndarray
    owners: np.ndarray
    powers: np.ndarray
    products: np.ndarray

    def checked(self, parameters: Any) -> Tensor:
        """The parameters as a tensor (..., parameters), if they lie within the ranges."""
        if parameters is None and self.names:
            raise InputError(f"this loss needs values of its parameters {list(self.names)}")
        if parameters is None:
            return torch.empty(0, dtype=torch.float64)
        if not self.names:
            raise InputError("this loss has no parameters; build it with parameters={...}")
        values = as_rows(parameters, len(self.names), "parameters")
        low, high = torch.as_tensor(self.ranges.T, device=values.device)
        # Wide enough for an end of the range that was rounded to single precision.
        inside = (values >= low - 1e-6 * low.abs()) & (values <= high + 1e-6 * high.abs())
        if not inside.all():
            where = tuple((~inside).nonzero()[0].tolist())
            raise InputError(
                f"the parameter {self.names[where[-1]]!r} is {values[where].item():g}, outside "
                f"the range {self.ranges[where[-1]].tolist()} for which the loss was built"
            )
        return values

    def factors(self, parameters: Any, like: Tensor) -> Tensor:
        """Each term's factor, (..., terms), in the precision and on the device of `like`."""
        return self.checked(parameters).to(like)[..., self.owners] ** like.new_tensor(self.powers)

    def inputs(self, coefficients: Tensor, factors: Tensor) -> Tensor:
        """The residual map's inputs, for arguments with equal leading axes."""
        if not self.products.size:
            return coefficients
        extended = torch.nn.functional.pad(coefficients, (0, 1), value=1.0)
        terms, entries = torch.as_tensor(self.products, device=coefficients.device)
        products = factors.index_select(-1, terms) * extended.index_select(-1, entries)
        return torch.cat([coefficients, products], dim=-1)
