"""From DOLFINx functions, spaces and problems to networks."""

from collections.abc import Mapping
from typing import Any, overload

import numpy as np
import torch
from dolfinx import fem

from dolfinx_fosls.common.parallel import collective_errors
from dolfinx_fosls.common.text import percentage
from dolfinx_fosls.errors import InputError, UnsupportedError
from dolfinx_fosls.marching import Run, Snapshot
from dolfinx_fosls.nn import BasisNetwork, FunctionNetwork, SlabNetwork
from dolfinx_fosls.nn.fe.mesh_network import construction_for
from dolfinx_fosls.nn.fe.spaces import ProductSpace
from dolfinx_fosls.problems import Problem
from dolfinx_fosls.solvers import Solution
from dolfinx_fosls.translate.networks.coefficients import CoefficientMap
from dolfinx_fosls.translate.networks.layout import Layout
from dolfinx_fosls.translate.networks.runs import gather_run

type Fields = fem.Function | Mapping[str, fem.Function] | Solution | Run | Snapshot


@overload
def to_torch(
    source: Fields, *, activations: str = ..., almost_everywhere: bool = ..., root: None = ...
) -> FunctionNetwork: ...
@overload
def to_torch(
    source: Fields, *, activations: str = ..., almost_everywhere: bool = ..., root: int
) -> FunctionNetwork | None: ...
def to_torch(
    source: Fields,
    *,
    activations: str = "mixed",
    almost_everywhere: bool = False,
    root: int | None = None,
) -> FunctionNetwork | None:
    """Compile finite element functions into a network that equals them. Collective.

    The network is the same for any number of ranks. It is 0 outside the domain, and where a
    function jumps it has the value of one adjacent cell.

    Args:
        source: A DOLFINx Function (a part of a mixed one too), a dict of Functions on one mesh
            by name, or a `Solution`, whose error figures go into `metadata`. Fields are put
            out side by side, matrices row by row. The elements may be Lagrange, DG, N1curl,
            N2curl, RT or BDM of any degree, on straight simplices. A `Run` of `march` gives a
            `SlabNetwork` of (t, x), and its `Snapshot` a network of x.
        activations: "mixed" for ReLU and BiSU neurons, with ReLU^2 above degree 1; "relu" for
            ReLU only, which continuous P1 alone allows.
        almost_everywhere: Leave out the "mixed" layer that picks one cell on a facet. The layers
            then meet the paper's size bound, but may give 0 or count twice on facets. Calling
            the network is right everywhere either way.
        root: Gather on this rank only, and return None on the others.
    """
    construction = construction_for(activations, almost_everywhere)
    network: FunctionNetwork
    if isinstance(source, Run):
        parts = gather_run(source, root)
        with collective_errors(source.domain.comm):
            if parts is None:
                return None
            network = SlabNetwork(parts[0], torch.from_numpy(parts[1]), construction)
    else:
        functions = _named_functions(source)
        layout = Layout({name: f.function_space for name, f in functions.items()}, root)
        coefficients = layout.coefficients(functions)
        with collective_errors(layout.mesh.comm):
            if not layout.gathered.here:
                return None
            network = FunctionNetwork(layout.space, coefficients, construction)
    if isinstance(source, Solution | Run):
        facts = ("estimate", "relative_error", "error_bound", "num_dofs", "degree")
        network.metadata = {fact: getattr(source, fact, None) for fact in facts}
        if source.relative_error is not None:
            network.metadata["error"] = percentage(source.relative_error)
    return network


def basis_network(
    source: fem.FunctionSpace | Problem,
    domain: Any = None,
    degree: int = 1,
    *,
    activations: str = "mixed",
    almost_everywhere: bool = False,
) -> BasisNetwork:
    """The network whose outputs are the shape functions of a space or a problem. Collective.

    Args:
        source: A DOLFINx function space, or a problem. A problem's constrained shape functions
            are left out, so every combination of the rest meets the homogeneous essential
            conditions.
        domain: For a problem, its `Domain` or mesh.
        degree: For a problem, the degree of its spaces.
        activations: As for `to_torch`.
        almost_everywhere: As for `to_torch`.
    """
    construction = construction_for(activations, almost_everywhere)
    if isinstance(source, fem.FunctionSpace):
        if domain is not None or degree != 1:
            raise InputError("a function space has its own mesh and degree; pass it alone")
        return BasisNetwork(Layout({"u": source}).space, construction)
    if not isinstance(source, Problem) or domain is None:
        raise InputError("basis_network takes a function space, or a problem and a domain")
    discretization = source.discretize(domain, degree)
    if any(fixed.ties for fixed in discretization.essential.values()):
        raise UnsupportedError(
            "a slanted plane or a support at a point or edge ties shape functions together, so no "
            "choice of them is a basis; use LeastSquaresLoss and its to_network"
        )
    mapping = CoefficientMap(discretization.spaces)
    fixed = mapping.mask({name: c.dofs for name, c in discretization.essential.items()})
    space = mapping.layout.space
    masks = np.split(fixed, np.cumsum(space.counts)[:-1])
    factors = tuple(f.without(mask) for f, mask in zip(space.factors, masks, strict=True))
    return BasisNetwork(ProductSpace(space.mesh, factors, space.fields), construction)


def _named_functions(source: Any) -> dict[str, fem.Function]:
    if isinstance(source, fem.Function):
        return {source.name: source}
    functions = source.fields if isinstance(source, Solution | Snapshot) else source
    if isinstance(functions, Mapping) and all(
        isinstance(f, fem.Function) for f in functions.values()
    ):
        return dict(functions)
    raise InputError(
        "to_torch takes a DOLFINx Function, a dict of them, a Solution, a Run or a Snapshot, "
        f"not this {type(source).__name__}; interpolate a UFL expression into a space first"
    )
