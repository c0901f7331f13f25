"""Seeded diffusion problems on a rectangle or a box, with their true fluxes and means."""

from dataclasses import dataclass

import numpy as np
import ufl

import dolfinx_fosls as fosls

SIDES = {
    2: ["left", "right", "bottom", "top"],
    3: ["left", "right", "front", "back", "bottom", "top"],
}


@dataclass
class Drawn:
    """u = offset + sin(k . x + phase), with a conductivity that rises linearly along x[0]."""

    seed: int
    dim: int = 2
    axisymmetric: bool = False

    def __post_init__(self):
        random = self.random = np.random.default_rng(self.seed)
        self.size = 10 ** random.uniform(-3, 2) * random.uniform(0.4, 2, self.dim)
        self.k = random.uniform(-3.5, 3.5, self.dim) / self.size
        self.phase, self.offset = random.uniform(0.1, 6), random.choice([0.5, 300.0])
        self.a0, self.rise = 10 ** random.uniform(-3, 3), random.uniform(0.1, 3) / self.size[0]
        self.start = random.choice([0.0, 0.3]) * self.size[0] if self.axisymmetric else 0.0
        self.has_axis = self.axisymmetric and not self.start
        self.lower = np.eye(self.dim)[0] * self.start

    def _angle(self, x):
        first = x[0] ** 2 / self.size[0] if self.axisymmetric else x[0]
        return self.phase + sum(
            k * c for k, c in zip(self.k, [first, *(x[i] for i in range(1, self.dim))], strict=True)
        )

    def u(self, x, lib=ufl):
        return self.offset + lib.sin(self._angle(x))

    def a(self, x):
        return self.a0 * (1 + self.rise * x[0])

    def flux(self, x, axis, lib=ufl):
        chain = 2 * x[0] / self.size[0] if self.axisymmetric and axis == 0 else 1.0
        return self.a(x) * self.k[axis] * chain * lib.cos(self._angle(x))

    def f(self, x):
        hoop = self.a(x) * 2 * self.k[0] / self.size[0] * ufl.cos(self._angle(x))
        return -sum(self.flux(x, i).dx(i) for i in range(self.dim)) - (
            hoop if self.axisymmetric else 0
        )

    def domain(self, n):
        return (fosls.rectangle if self.dim == 2 else fosls.box)(
            n, self.lower, self.lower + self.size
        )

    def problem(self, kinds):
        """One of "D", "N" and "R" for each side."""
        bcs = []
        for number, (side, kind) in enumerate(zip(SIDES[self.dim], kinds, strict=True)):

            def inflow(x, number=number):
                return self.flux(x, number // 2) * (1 if number % 2 else -1)

            h = self.a0 / self.size[0] * 10 ** self.random.uniform(-3, 3)
            if number == 0 and self.has_axis:
                continue
            if kind == "R":
                bcs.append(fosls.Robin(h, lambda x, h=h, g=inflow: self.u(x) + g(x) / h, on=side))
            else:
                bcs.append(
                    fosls.Dirichlet(self.u, side) if kind == "D" else fosls.Neumann(inflow, side)
                )
        return fosls.Poisson(self.f, self.a, bcs=bcs, axisymmetric=self.axisymmetric)

    def requests(self, number):
        """Pairs of a request and its true value; two are for the side with that number."""
        side, (axis, end) = SIDES[self.dim][number], divmod(number, 2)
        middle = self.start + self.size[0] / 2
        inside, weights = self._rule(self.size * np.r_[0.5, np.ones(self.dim - 1)])
        wall, areas = self._rule(self.size, axis, end)
        return [
            (
                fosls.Mean(region=lambda x: x[0] < middle),
                np.average(self.u(inside, np), weights=weights),
            ),
            (fosls.Mean(on=side), np.average(self.u(wall, np), weights=areas)),
            (fosls.Flux(side), (2 * end - 1) * self.flux(wall, axis, np) @ areas),
        ]

    def _rule(self, size, axis=None, end=0):
        nodes, weights = np.polynomial.legendre.leggauss(30)
        rules = [
            ([s * end], [1.0]) if i == axis else (s * (nodes + 1) / 2, s * weights / 2)
            for i, s in enumerate(size)
        ]
        x, w = (np.reshape(np.meshgrid(*part), (self.dim, -1)) for part in zip(*rules, strict=True))
        x += self.lower[:, None]
        return x, w.prod(axis=0) * (2 * np.pi * x[0] if self.axisymmetric else 1)
