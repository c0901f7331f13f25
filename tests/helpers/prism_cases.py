"""Random functions on prisms, with values from DOLFINx in space and NumPy in time."""

from xml.etree import ElementTree

import meshio
import network_cases as cases
import numpy as np
import torch
from numpy.polynomial import Polynomial

import dolfinx_fosls as fosls
from dolfinx_fosls import nn
from dolfinx_fosls.nn.fe.prisms import PrismSpace, time_space

TIMES = np.array([0, 1e-3, 0.3, 0.7])


class Case:
    """Random fields, continuous and jumping in time, whose size falls steeply from slab to slab."""

    def __init__(self, dim, degree, construction="everywhere", fall=1e-3):
        mesh = cases.make_mesh(*cases.unstructured(dim, n=4 - dim))
        self.corners = cases.corners_of(mesh)
        self.nodes = {
            "u": np.linspace(0, 1, degree + 1) ** 1.2,
            "sigma": (np.arange(degree) + 0.5) / degree,
        }
        self.functions, rows = {}, []
        for name, family in [("u", "P"), ("sigma", "RT")]:
            count = degree * (len(TIMES) - 1) + (name == "u")
            own = [cases.random_function(mesh, (family, degree), seed) for seed in range(count)]
            for row, function in enumerate(own):
                function.x.array[:] *= 1e5 * fall ** (row // degree)
            self.functions[name] = own
            rows += [fosls.to_torch(function).coefficients for function in own]
        space = fosls.to_torch({name: own[0] for name, own in self.functions.items()}).space
        prisms = PrismSpace(space.mesh, space.factors, space.fields, time_space(TIMES, self.nodes))
        self.network, self.degree = nn.SlabNetwork(prisms, torch.cat(rows), construction), degree

    def exact(self, slab, t, x, cells, derivative=0):
        step, results = TIMES[slab + 1] - TIMES[slab], []
        for name, nodes in self.nodes.items():
            units = np.eye(len(nodes))
            basis = [Polynomial.fit(nodes, y, len(y) - 1, [0, 1]).deriv(derivative) for y in units]
            shares = [b((t - TIMES[slab]) / step) / step**derivative for b in basis]
            pairs = zip(shares, self.functions[name][slab * self.degree :], strict=False)
            results.append(sum(share * cases.evaluate(f, x, cells) for share, f in pairs))
        return np.hstack(results)

    def points(self, count=12):
        x = cases.inner_points(self.corners)[0]
        rng = np.random.default_rng(0)
        return np.column_stack([rng.uniform(0, TIMES[-1], count), rng.choice(x, count)])


def at(t, x):
    return np.column_stack([np.full(len(x), t), x])


def warming(domain, **options):
    """A run whose u is 2 t + x, which degree 1 holds exactly."""

    def u(x):
        return 2 * x[0] + x[1]

    problem = fosls.Parabolic(f=2.0, u0=u, bcs=[fosls.Dirichlet(u)])
    return fosls.march(problem, domain, **({"T": 1.0, "steps": 4} | options))


def listed(path):
    """The times of a `warming` series, once its files are found to hold that u."""
    times = []
    for step in ElementTree.parse(path).iter("DataSet"):
        times.append(float(step.attrib["timestep"]))
        grid = meshio.read(path.parent / step.attrib["file"])
        assert np.allclose(grid.point_data["u"], 2 * times[-1] + grid.points[:, 0])
        assert np.allclose(grid.point_data["sigma"], [-1, 0, 0], atol=1e-7)
    return times


def assert_equals_run(network, run):
    """Compare with DOLFINx's values in this rank's cells, within the slabs and at their ends."""
    x, cells = cases.inner_points(cases.corners_of(run.domain.mesh), each=1)
    for t in [*run.times, *(run.times[:-1] + 0.3 * np.diff(run.times))]:
        fields = run.at(t).fields
        for name, place in network.fields.items():
            if len(x):
                exact = cases.evaluate(fields[name], x, cells)
                assert abs(cases.values(network, at(t, x))[:, place] - exact).max() < 1e-11
    assert list(network.fields) == list(fields)
    assert len(network.coefficients) == run.num_dofs
