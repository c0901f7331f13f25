"""Residuals on a slab, their values for given coefficients, and the functional's gradient."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_fosls.marching.prisms.data import Datum
from dolfinx_fosls.marching.prisms.fields import Field, Jet
from dolfinx_fosls.marching.prisms.places import Places, scaled, transposed
from dolfinx_fosls.marching.prisms.timeline import TimeRule, combined, instants, lagrange

type Values = dict[str, np.ndarray]
"""Each field's coefficients on a slab."""


@dataclass(frozen=True, eq=False)
class Term:
    """A coefficient times a jet, or with `order` 1 times its derivative by the slab's own time."""

    coefficient: np.ndarray | float
    jet: Jet
    order: int = 0


@dataclass(frozen=True, eq=False)
class Residual:
    """weight (the sum of the terms - source)."""

    weight: np.ndarray | float
    terms: Sequence[Term]
    source: Datum | None = None

    @property
    def places(self) -> Places:
        return self.terms[0].jet.places


class Clock:
    """The fields' polynomials in time at the points of a rule."""

    def __init__(self, fields: Iterable[Field], rule: TimeRule) -> None:
        self.rule = rule
        self.tables = {
            (field, order): lagrange(field.nodes, rule.points, order)
            for field in fields
            for order in (0, 1)
        }

    def unknown(self, field: Field, order: int) -> np.ndarray:
        """The polynomials that a slab solves for: (point, node)."""
        return self.tables[field, order][:, field.unknown]


class State:
    """Coefficients on one slab. It samples data and evaluates jets once each."""

    def __init__(self, clock: Clock, start: float, end: float) -> None:
        self.clock, self.rule, self.start, self.end = clock, clock.rule, start, end
        self.step, self.times = end - start, instants(start, end, clock.rule.points)
        self.values: Values = {}
        self._samples: dict[Datum, np.ndarray] = {}
        self._jets: dict[tuple[Jet, int], np.ndarray] = {}

    def move_to(self, values: Values) -> None:
        """Take other coefficients."""
        self.values, self._jets = values, {}

    def sample(self, datum: Datum) -> np.ndarray:
        """At the rule's points. Collective."""
        if datum not in self._samples:
            self._samples[datum] = datum(self.times)
        return self._samples[datum]

    def jet(self, jet: Jet, order: int = 0) -> np.ndarray:
        """At the rule's points."""
        if (jet, order) not in self._jets:
            table = self.clock.tables[jet.field, order]
            self._jets[jet, order] = jet(self.values[jet.field.name], table)
        return self._jets[jet, order]

    def misfit(self, residual: Residual) -> np.ndarray:
        """The residual without its weight. Collective."""
        first, *others = (scaled(t.coefficient, self.jet(t.jet, t.order)) for t in residual.terms)
        total = sum(others, first)
        return total - self.sample(residual.source) if residual.source else total

    def mean_squares(self, places: Places, values: np.ndarray) -> np.ndarray:
        """The mean over the slab's time of the squared norm on each owned cell."""
        return places.by_cell(self.rule.weights @ places.squares(values))

    def split_squares(self, places: Places, values: np.ndarray) -> np.ndarray:
        """Those of the part below the degree in time, which is due to space, and of the rest."""
        lower = places.squares(combined(self.rule.modes[: self.rule.degree], values)).sum(axis=0)
        lower, whole = places.by_cell(lower), self.mean_squares(places, values)
        return np.array([lower, np.maximum(whole - lower, 0)])

    def descent(
        self, residuals: Iterable[Residual], fields: Mapping[str, Field]
    ) -> tuple[float, np.ndarray]:
        """This rank's mean of the squared residuals, and the load of the normal equations.

        The load has a row for each degree of freedom of one field after the other, and a column
        for each unknown node in time. Collective.
        """
        loads = {name: np.zeros((f.size, self.rule.degree)) for name, f in fields.items()}
        functional = 0.0
        for residual in residuals:
            weighted = scaled(residual.weight, self.misfit(residual))
            functional += self.mean_squares(residual.places, weighted).sum()
            weighted = scaled(transposed(residual.weight), weighted)
            for term in residual.terms:
                field = term.jet.field
                tests = self.clock.unknown(field, term.order).T * self.rule.weights
                values = combined(tests, scaled(transposed(term.coefficient), weighted))
                loads[field.name] -= term.jet.tested(values)
        parts = [f.summed(loads[name]) * f.free[:, None] for name, f in fields.items()]
        return functional, np.concatenate(parts)
