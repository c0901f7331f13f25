"""The solution of an earlier run as a name in formulas, such as a temperature."""

import keyword
import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_fosls.cli.results import MODEL
from dolfinx_fosls.common.imports import require
from dolfinx_fosls.errors import FoslsError, InputError


def load(
    text: str, dim: int, taken: Collection[str], evolves: bool
) -> tuple[str, Callable[[Any], Any]]:
    """For NAME=DIR, the name, and the field u of the model there as a function of `x`.

    If the problem `evolves`, `x[0]` is time, which a model of space alone does without.
    """
    name, _, location = (part.strip() for part in text.partition("="))
    if not location or not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
        raise InputError(f"{text!r} is not of the form NAME=DIR, as in T=heat")
    if name in taken or keyword.iskeyword(name):
        raise InputError(f"{name!r} has a meaning in formulas already")
    path = Path(location, MODEL) if Path(location).is_dir() else Path(location)
    network = require("dolfinx_fosls.nn", "reading an earlier solution").load(path)
    network.requires_grad_(False)
    outputs = network.fields.get("u", slice(0, 0))
    if outputs.stop - outputs.start != 1 or not hasattr(network, "contains"):
        raise InputError(f"{path} is no model of `fosls solve` with a scalar field u")
    first = int(evolves and network.in_features == dim - 1)
    if network.in_features != dim - first:
        raise InputError(f"{path} has {network.in_features} coordinates, and this domain {dim}")

    def values(x: Any) -> Any:
        if not isinstance(x, np.ndarray):
            raise TypeError("a network takes numbers")  # so that the formula is sampled
        points = np.array(x[first:dim], float).T
        if not (inside := network.contains(points).numpy()).all():
            outside = ", ".join(f"{value:.6g}" for value in points[~inside][0])
            # No InputError, which as a ValueError would pass for code that is not vectorised.
            raise FoslsError(f"{name} is needed at ({outside}), outside the mesh of {path}")
        return network(points)[..., outputs.start].numpy()

    return name, values
