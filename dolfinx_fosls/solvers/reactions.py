"""Finding the reactions of statically indeterminate supports; `Redundancy` says why and how."""

from collections.abc import Iterator

import numpy as np

from dolfinx_fosls.errors import warn
from dolfinx_fosls.mesh.functions import new_function
from dolfinx_fosls.problems.spaces import count_owned_dofs
from dolfinx_fosls.solvers.algebra.acceleration import Acceleration
from dolfinx_fosls.solvers.equations import Forms, assembled

# Of the reactions' last change, as a share of them, or of the stress if they vanish.
_SETTLED = 2e-3
_NEGLIGIBLE = 1e-7
_MAX_ROUNDS = 20


def rounds(forms: Forms) -> Iterator[None]:
    """Yields whenever the fields must be solved for: once, without such supports. Collective."""
    discretization = forms.discretization
    if not (redundancy := discretization.formulation.redundancy):
        yield
        return
    sigma, comm = discretization.functions["sigma"], discretization.domain.comm
    values, reactions = sigma.x.array, discretization.essential["sigma"].reactions
    forces, owned = new_function(discretization.spaces["u"]), count_owned_dofs(sigma.function_space)
    assert reactions is not None
    # An initial guess from another mesh has them on other facets.
    reactions.remove_from(values)
    start = reactions.part_of(redundancy.even_tractions(sigma.function_space))
    values[reactions.dofs] += reactions.values + start
    reactions = reactions[reactions.dofs[:, 0] < owned]
    # The net forces on the facets. What else changes balances within each, and acts only there.
    net = np.s_[:, :: reactions.dofs.shape[1] // discretization.domain.dim]
    acceleration = Acceleration(comm)
    for _ in range(_MAX_ROUNDS):
        yield
        load = assembled(forms.load["u"])
        forces.x.array[: len(load)] = -load
        forces.x.scatter_forward()
        change = reactions.part_of(redundancy.tractions(sigma.function_space, forces))
        present = reactions.part_of(values) - reactions.values
        squares = [np.sum(part**2) for part in (change[net], present[net], values[:owned])]
        changed, size, whole = np.sqrt(comm.allreduce(np.array(squares)))
        if changed <= max(_SETTLED * size, _NEGLIGIBLE * whole):
            return
        step = acceleration.step(change.ravel(), np.ones(change.size))
        values[reactions.dofs] += step.reshape(change.shape)
        sigma.x.scatter_forward()
    warn(f"the supports' reactions are uncertain by {changed / size:.1%}, and so are the stresses")
