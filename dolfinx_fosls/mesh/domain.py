"""A mesh together with its named regions and boundary parts."""

import copy
from collections.abc import Mapping

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from dolfinx_fosls.common.parallel import any_rank
from dolfinx_fosls.errors import InputError
from dolfinx_fosls.mesh.bisection.prolongation import prolong
from dolfinx_fosls.mesh.cells.given import as_simplicial
from dolfinx_fosls.mesh.cells.merging import Merge
from dolfinx_fosls.mesh.checks import check_mesh, checked_tags
from dolfinx_fosls.mesh.curved.gaps import Gaps, measure_gaps
from dolfinx_fosls.mesh.curved.projection import Projection
from dolfinx_fosls.mesh.curved.walls import between, followed_shape
from dolfinx_fosls.mesh.entities import cell_entities, with_ghosts
from dolfinx_fosls.mesh.groups import (
    UNTAGGED,
    Groups,
    from_meshtags,
    num_local,
    to_meshtags,
)
from dolfinx_fosls.mesh.patch import Patch, bounding_box
from dolfinx_fosls.mesh.selection import Selector, describe_groups, select, select_highest

# The data of a Patch that a Domain keeps as it is, since MeshTags do not hold it.
_KEPT = ("point_values", "edge_values", "lags", "bulges", "walls", "volumes")
_NO_GROUPS = Groups()


class Domain:
    """A mesh of straight triangles in 2D or tetrahedra in 3D, with tagged cells and facets.

    Creating a Domain and calling its methods is collective; reading its attributes is not.
    Do not move the mesh's points afterwards.

    Args:
        mesh: A DOLFINx mesh, with or without ghost cells. Other cells than simplices are split.
        cell_tags: The regions.
        facet_tags: The parts of the boundary, and inner facets.
        cell_names: Tag numbers of regions by name.
        facet_names: Tag numbers of facet groups by name.
        merge: What to do with duplicate nodes, as in `read_mesh`.

    Attributes:
        mesh: The DOLFINx mesh; a new one if cells were split or `merge` joins nodes.
        split_cells: How many cells of each shape were split, as in `{"hexahedra": 8}`.
        cell_tags: MeshTags or None. Where groups overlap, an entity stores a spare value that
            stands for the combination, so select with `cells` and `facets`, not with `find`.
        facet_tags: Likewise, for facets.
        dim: 2 or 3.
        num_cells: The number of cells on all ranks together.
        bounding_box: The lowest and the highest coordinates, shape (2, dim).

    Raises:
        UnsupportedError: The mesh is 1D, a surface, of curved simplices or not float64.
        MeshError: It has no cells, degenerate or folded cells, or coordinates that are not finite.

    Warns:
        FoslsWarning: It has hanging or duplicate nodes, or cells were straightened.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        cell_tags: dolfinx.mesh.MeshTags | None = None,
        facet_tags: dolfinx.mesh.MeshTags | None = None,
        cell_names: Mapping[str, int] | None = None,
        facet_names: Mapping[str, int] | None = None,
        *,
        merge: Merge = None,
    ) -> None:
        check_mesh(mesh)
        dim = mesh.topology.dim
        cell_tags, self.cell_groups = checked_tags(mesh, dim, cell_tags, cell_names)
        facet_tags, self.facet_groups = checked_tags(mesh, dim - 1, facet_tags, facet_names)
        given = as_simplicial(mesh, cell_tags, facet_tags, merge)
        self._adopt(given.mesh)
        self.cell_tags, self.facet_tags = given.cell_tags, given.facet_tags
        self.split_cells: dict[str, int] = given.split

    def _adopt(self, mesh: dolfinx.mesh.Mesh) -> None:
        self.mesh = mesh
        self.dim: int = mesh.topology.dim
        self.num_cells: int = mesh.topology.index_map(self.dim).size_global
        self.bounding_box = bounding_box(mesh)
        self.split_cells = {}
        self.edge_groups = self.point_groups = Groups()
        self.cell_data: dict[str, np.ndarray] = {}
        self.projections: tuple[Projection | None, ...] = ()
        self.gaps: Gaps | None = None
        self._boundary: np.ndarray | None = None
        # A marker has selected facets whose children it would not select, as on a circle.
        self.has_fragile_marker = False

    @property
    def comm(self) -> MPI.Comm:
        """The mesh's communicator, valid as long as the mesh lives."""
        return self.mesh.comm

    @property
    def is_curved(self) -> bool:
        """Whether refinement follows a shape."""
        return "walls" in self.cell_data

    @property
    def has_gap(self) -> bool:
        """Whether the straight facets differ anywhere from that shape."""
        return self.gaps is not None

    @property
    def cell_names(self) -> dict[str, int]:
        """Tag numbers of regions by name."""
        return dict(self.cell_groups.names)

    @property
    def facet_names(self) -> dict[str, int]:
        """Tag numbers of facet groups by name."""
        return dict(self.facet_groups.names)

    @property
    def edge_names(self) -> dict[str, int]:
        """Tag numbers of the groups of edges in 3D, by name."""
        return dict(self.edge_groups.names)

    @property
    def point_names(self) -> dict[str, int]:
        """Tag numbers of the groups of vertices by name."""
        return dict(self.point_groups.names)

    @property
    def cell_numbers(self) -> list[int]:
        """The tag numbers of all regions, named or not, ascending."""
        return sorted(self.cell_groups.values)

    @property
    def facet_numbers(self) -> list[int]:
        """The tag numbers of all facet groups, named or not, ascending."""
        return sorted(self.facet_groups.values)

    def cells(self, region: Selector | None = None) -> np.ndarray:
        """Select cells.

        Args:
            region: A name, a tag, a marker or a list of those; None for all cells. A marker takes
                points `x` of shape (3, n) and returns n Booleans; it is asked at cell midpoints.

        Returns:
            Sorted local indices (int32), ghosts included.
        """
        if region is None:
            return np.arange(num_local(self.mesh, self.dim), dtype=np.int32)
        return select(self, region, self.dim)

    def facets(self, on: Selector | None = None) -> np.ndarray:
        """Select facets.

        Args:
            on: A name, a tag, a marker or a list of those; None for the whole boundary. A marker
                selects the boundary facets at all of whose vertices it holds. Only names and
                tags can select inner facets.

        Returns:
            Sorted local indices (int32). A selected facet is listed on every rank that holds it.
        """
        self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        if on is not None:
            return select(self, on, self.dim - 1)
        if self._boundary is None:
            exterior = dolfinx.mesh.exterior_facet_indices(self.mesh.topology)
            self._boundary = with_ghosts(self.mesh, self.dim - 1, exterior)
        return self._boundary.copy()

    def entities(self, on: Selector | None, *, dim: int | None = None) -> tuple[int, np.ndarray]:
        """Select facets, or failing those edges, or failing those vertices.

        Args:
            on: As for `facets`. Names and tags may also be those of groups of edges or points.
                A marker that finds no boundary facet selects the inner facets, edges or vertices
                at whose corners and middle it holds.
            dim: The dimension to select, if it is not the highest at which `on` finds any.

        Returns:
            The dimension, and sorted local indices (int32), ghosts included.

        Raises:
            InputError: A name or tag is unknown, or a list mixes dimensions.
        """
        if dim not in (None, *range(self.dim)):
            raise InputError(f"dim must be from 0 to {self.dim - 1}, got {dim!r}")
        if on is None:
            if dim not in (None, self.dim - 1):
                raise InputError("edges and vertices are selected by a name, a tag or a marker")
            return self.dim - 1, self.facets()
        dims = list(range(self.dim - 1, -1, -1)) if dim is None else [dim]
        return select_highest(self, on, dims)

    def follow(self, part: Selector | None, project: Projection) -> "Domain":
        """Return this mesh as a Domain whose refinements move a part onto its true shape.

        Cells stay straight, and none inverts. Where the part meets another shape or a flat facet,
        vertices move onto both. `relative_error` includes the gap that remains.

        Args:
            part: Facets, as `facets` selects them; or a region, for its interfaces with others.
            project: Takes points `x` of shape (3, n) near the shape, and returns nearby points
                on it, of shape (3, n) or (dim, n). They need not be the nearest.

        Raises:
            InputError: The part is empty or far from the shape, or `project` is no projection.

        Warns:
            FoslsWarning: Some of the part's vertices are notably off the shape.
        """
        if not callable(project):
            raise InputError(f"follow takes a function that projects points, got {project!r}")
        result, data = copy.copy(self), to_patch(self).data
        if self.has_cell_group(part) and not self.has_facet_group(part):
            inside = np.isin(np.arange(len(data["cell_values"])), self.cells(part))
            facets = np.flatnonzero(between(self.mesh, inside))
        else:
            facets = result.facets(part)
        name = "the boundary" if part is None else "the part" if callable(part) else repr(part)
        if not any_rank(self.comm, len(facets)):
            raise InputError(f"{name} has no facets that could follow a shape")
        result.projections, result.has_fragile_marker = (*self.projections, project), False
        result._keep(followed_shape(self.mesh, data, facets, result.projections, name))  # noqa: SLF001
        return result

    def _keep(self, data: dict[str, np.ndarray]) -> None:
        """Take from a Patch's data what MeshTags do not hold."""
        self.cell_data = {name: data[name] for name in _KEPT if name in data}
        self.gaps = measure_gaps(self.mesh, data) if self.is_curved else None

    def has_facet_group(self, label: object) -> bool:
        """Whether `label` is the name or the tag of a facet group. Not collective."""
        return label in self.facet_groups

    def has_cell_group(self, label: object) -> bool:
        """Whether `label` is the name or the tag of a region. Not collective."""
        return label in self.cell_groups

    def dx(self, region: Selector | None = None) -> ufl.Measure:
        """The measure of the cells that `cells(region)` selects.

        DOLFINx takes one selection of cells a form, so assemble different ones separately.
        """
        if region is None:
            return ufl.Measure("dx", domain=self.mesh)
        cells = self.cells(region)
        owned = cells[cells < self.mesh.topology.index_map(self.dim).size_local]
        return ufl.Measure("dx", domain=self.mesh, subdomain_id=1, subdomain_data=[(1, owned)])

    def ds(self, on: Selector | None = None) -> ufl.Measure:
        """The measure of the boundary facets that `facets(on)` selects; see also `dx`.

        Raises:
            InputError: The selection holds inner facets.
        """
        if on is None:
            return ufl.Measure("ds", domain=self.mesh)
        facets, topology = self.facets(on), self.mesh.topology
        if any_rank(self.comm, not np.isin(facets, self.facets()).all()):
            raise InputError(f"ds integrates over the boundary, but {on!r} holds inner facets")
        owned = facets[facets < topology.index_map(self.dim - 1).size_local]
        sides = dolfinx.fem.compute_integration_domains(
            dolfinx.fem.IntegralType.exterior_facet, topology, owned
        )
        return ufl.Measure("ds", domain=self.mesh, subdomain_id=1, subdomain_data=[(1, sides)])

    def carry(self, function: dolfinx.fem.Function) -> dolfinx.fem.Function:
        """Return `function` on this mesh: itself, or its exact prolongation from a coarser one.

        Where refinement has moved vertices onto a curved shape, the function moves with them.

        Args:
            function: A Lagrange (also discontinuous), Raviart-Thomas, BDM or Nedelec function of
                any degree, blocked or mixed, on this mesh or on one from which `refine` has led
                here in any number of steps.

        Raises:
            InputError: The function lives on any other mesh.
        """
        if not isinstance(function, dolfinx.fem.Function):
            raise InputError(f"carry takes a dolfinx Function, got {type(function).__name__}")
        if function.function_space.mesh is self.mesh:
            return function
        return prolong([function], self.mesh)[0]

    def __repr__(self) -> str:
        groups = f"{self.cell_groups.describe('cell')}; {describe_groups(self)}"
        return f"<Domain: {self.num_cells} cells in {self.dim}D; {groups}>"


def as_domain(domain: Domain | dolfinx.mesh.Mesh) -> Domain:
    """Return a Domain as it is, and a bare DOLFINx mesh as a Domain without tags."""
    return domain if isinstance(domain, Domain) else Domain(domain)


def to_patch(domain: Domain) -> Patch:
    """The owned cells, with the values of their groups where such exist."""
    patch = Patch.from_mesh(domain.mesh)
    patch.data |= domain.cell_data
    owned = len(patch.cells)
    if domain.cell_tags is not None:
        patch.data["cell_values"] = from_meshtags(domain.mesh, domain.cell_tags)[:owned]
    if domain.facet_tags is not None:
        values = from_meshtags(domain.mesh, domain.facet_tags)
        patch.data["facet_values"] = values.take(cell_facets(domain.mesh)[:owned])
    return patch


def from_patch(
    comm: MPI.Comm,
    patch: Patch,
    cell_groups: Groups,
    facet_groups: Groups,
    edge_groups: Groups = _NO_GROUPS,
    point_groups: Groups = _NO_GROUPS,
    *,
    mesh: dolfinx.mesh.Mesh | None = None,
) -> Domain:
    """The inverse of `to_patch`. All cells at a tagged entity must carry its value.

    `mesh` is the patch's, if that has been built already.
    """
    mesh = mesh or patch.to_mesh(comm)
    domain = Domain.__new__(Domain)
    domain._adopt(mesh)  # noqa: SLF001 - a second constructor, in the class's own module
    domain.cell_groups, domain.facet_groups = cell_groups, facet_groups
    domain.edge_groups, domain.point_groups = edge_groups, point_groups
    domain._keep(patch.data)  # noqa: SLF001
    domain.cell_tags = domain.facet_tags = None
    if "cell_values" in patch.data:
        domain.cell_tags = to_meshtags(mesh, domain.dim, patch.data["cell_values"])
        domain.cell_tags.name = "cell_tags"
    if "facet_values" in patch.data:
        facets, values = cell_facets(mesh).ravel(), patch.data["facet_values"].ravel()
        tagged = np.flatnonzero(values != UNTAGGED)
        indices, first = np.unique(facets[tagged], return_index=True)
        mesh.topology.create_connectivity(domain.dim - 1, domain.dim)
        domain.facet_tags = dolfinx.mesh.meshtags(
            mesh, domain.dim - 1, indices, values[tagged[first]]
        )
        domain.facet_tags.name = "facet_tags"
    return domain


def with_cells(domain: Domain, patch: Patch, mesh: dolfinx.mesh.Mesh | None = None) -> Domain:
    """A Domain of other cells, with the same groups and shapes."""
    groups = domain.cell_groups, domain.facet_groups, domain.edge_groups, domain.point_groups
    result = from_patch(domain.comm, patch, *groups, mesh=mesh)
    result.projections = domain.projections
    return result


def cell_facets(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """Each cell's facets; facet i lies opposite vertex i."""
    return cell_entities(mesh, mesh.topology.dim - 1)
