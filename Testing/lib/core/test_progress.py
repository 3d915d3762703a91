import sys
import threading
import time

import pytest

from MultiAtlasSegLib import Cancelled, Progress, SettingsError
from MultiAtlasSegLib.kernels.backend import Backend


def test_parts_report_their_share_of_the_whole_and_never_go_back():
    events = []
    part = Progress(events.append).part(0.2, 0.6, "Stage").part(0.5, 1)
    part.update(0.5)
    part.update(0.1)
    assert [(event.text, round(event.fraction, 6)) for event in events] == [("Stage", f) for f in (0.2, 0.5, 0.5)]


def test_cancelling_the_whole_stops_every_part():
    progress = Progress()
    parts = [progress.part(0, 1), progress.silent(), progress.also(print)]
    progress.cancel()
    for part in parts:
        with pytest.raises(Cancelled):
            part.check()


def test_threads_run_side_by_side_and_keep_the_order():
    both = threading.Barrier(2, timeout=30)
    assert Backend(threads=2).map(lambda n: (both.wait(), n * n)[1], range(6)) == [0, 1, 4, 9, 16, 25]


def test_a_cancelled_map_leaves_the_rest_undone():
    progress, done = Progress(), []
    with pytest.raises(Cancelled):
        Backend(threads=2).map(lambda n: (progress.cancel(), time.sleep(0.01), done.append(n)), range(5000), progress)
    assert len(done) < 5000


def test_without_numba_auto_takes_numpy_and_numba_is_refused(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    assert Backend.choose("auto").name == "numpy"
    with pytest.raises(SettingsError, match="numba cannot be imported"):
        Backend.choose("numba")
