"""Time series hold a run's fields, and are whole at any moment."""

import pytest
from mesh_files import common_folder
from network_cases import listed, warming

import dolfinx_fosls as fosls
from dolfinx_fosls.plotting import TimeSeries

pytestmark = pytest.mark.parallel


def agreed(path, domain):
    times = listed(path)
    assert len(list(path.parent.glob("*_steps/*"))) == len(times)
    domain.comm.barrier()
    return times


def test_a_finished_run():
    domain = fosls.rectangle(1)
    run, thinned = warming(domain), warming(domain, keep=2)
    with common_folder() as folder:
        path = folder / "a & b.pvd"
        run.write(path)
        assert agreed(path, domain) == [0, 0.25, 0.5, 0.75, 1]
        run.write(path, times=[0.9, 0.1])
        for times, why in [
            ([0.1], "not kept"),
            ([2], "from 0 to 1"),
            ([], "times"),
            ("1", "times"),
        ]:
            with pytest.raises(fosls.InputError, match=why):
                thinned.write(path, times=times)
        assert agreed(path, domain) == [0.1, 0.9]
        thinned.write(path)
        assert agreed(path, domain) == [0.5, 1]
        with pytest.raises(fosls.InputError, match="pvd"):
            run.write(folder / "fields.vtu")


def test_a_stream_outlasts_an_interruption_and_resumes():
    domain = fosls.rectangle(1)
    with common_folder() as folder:
        path, saving = folder / "u.pvd", {"checkpoint": folder / "run", "resume": True, "keep": 0}
        series = TimeSeries(path)

        def interrupted(slab):
            series(slab)
            if slab.index == 2:
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            warming(domain, on_slab=interrupted, **saving)
        assert agreed(path, domain) == [0, 0.25, 0.5, 0.75]
        warming(domain, on_slab=TimeSeries(path), **saving)
        assert agreed(path, domain) == [0, 0.25, 0.5, 0.75, 1]
        series = TimeSeries(path, times=[0.1, 0.2, 0.5, 0.9])
        for _ in range(2):
            warming(domain, on_slab=series, keep=0)
            assert agreed(path, domain) == [0.1, 0.2, 0.5, 0.9]
