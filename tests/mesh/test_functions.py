"""Shared spaces, and the supply of MPI communicators."""

import gc
import weakref
from contextlib import contextmanager, suppress

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem

import dolfinx_fosls as fosls
from dolfinx_fosls.mesh.functions import function_space, new_function

pytestmark = pytest.mark.parallel
needs_mpich = pytest.mark.skipif(MPI.get_vendor()[0] != "MPICH", reason="others have far more")


@contextmanager
def communicators_left(count):
    gc.collect()
    taken = []
    with suppress(MPI.Exception):
        while True:
            taken.append(MPI.COMM_WORLD.Dup())
    for _ in range(count):
        taken.pop().Free()
    try:
        yield
    finally:
        for comm in taken:
            comm.Free()


def test_equal_elements_share_a_space_and_others_do_not():
    mesh = fosls.rectangle(2).mesh
    space = function_space(mesh, ("DG", 0))
    assert function_space(mesh, basix.ufl.element("DG", "triangle", 0)) is space
    assert function_space(mesh, ("DG", 0, (2,))).dofmap.bs == 2
    assert function_space(fosls.rectangle(2).mesh, ("DG", 0)) != space


@needs_mpich
def test_functions_are_independent_and_take_no_communicators():
    mesh = fosls.rectangle(4).mesh
    with communicators_left(60):
        kept = [new_function(function_space(mesh, ("Lagrange", 1)), "v") for _ in range(100)]
    owned = kept[0].function_space.dofmap.index_map.size_local
    x = kept[0].function_space.tabulate_dof_coordinates()[:, 0]
    kept[0].x.array[:owned] = 1 + x[:owned]
    kept[0].x.scatter_forward()
    assert kept[0].x.array == pytest.approx(1 + x)
    assert kept[1].name == "v"
    assert not kept[1].x.array.any()
    assert not new_function(kept[0].function_space).x.array.any()


def test_a_foreign_space_gets_a_function_too():
    mesh = fosls.rectangle(4).mesh
    function_space(mesh, ("Lagrange", 1))
    space = fem.functionspace(mesh, ("Lagrange", 1))
    assert new_function(space).x.index_map is space.dofmap.index_map


def test_ranks_may_drop_a_space_at_different_times():
    mesh = fosls.rectangle(4).mesh
    space = function_space(mesh, ("Lagrange", 2))
    dofmap = space.dofmap.list
    if mesh.comm.rank == 0:
        del space
    assert np.shares_memory(function_space(mesh, ("Lagrange", 2)).dofmap.list, dofmap)


@needs_mpich
def test_a_mesh_is_freed_without_the_garbage_collector(monkeypatch):
    with communicators_left(70):
        monkeypatch.setattr(gc, "collect", lambda: 0)
        for _ in range(25):
            mesh = fosls.rectangle(2).mesh
            new_function(function_space(mesh, ("Lagrange", 1)))
            alive = weakref.ref(mesh)
            del mesh
            assert alive() is None


@needs_mpich
def test_running_out_is_an_error_from_which_a_program_recovers():
    kept = []
    with communicators_left(80):
        with pytest.raises(fosls.FoslsError, match=r"out of communicators.*Reuse one Domain"):
            kept.extend(fosls.rectangle(2) for _ in range(100))
        assert len(kept) > 2
        with pytest.raises(fosls.FoslsError, match="out of communicators"):
            function_space(kept[0].mesh, ("DG", 0))
        kept.append(kept)  # Only the garbage collector can free them now.
        del kept
        assert fosls.rectangle(2).num_cells == 8
