import csv
import hashlib
import io
import itertools
from dataclasses import replace

import pytest

from MultiAtlasSegLib.atlases import download
from MultiAtlasSegLib.atlases.catalog import CATALOG, CatalogEntry, CatalogFile
from MultiAtlasSegLib.atlases.download import download_library
from MultiAtlasSegLib.atlases.editing import remove_atlas
from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.cli.main import main
from MultiAtlasSegLib.core.errors import Cancelled, InputError, SettingsError
from MultiAtlasSegLib.core.labels import CSF, GREY, WHITE, Label, LabelTable
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.label_tables import read_label_table, write_label_table
from MultiAtlasSegLib.measures.totals import define_totals
from support.libraries import NAMES, snapshot, write_library
from support.mirror import serve


class Clock:
    """Stands in for the time module, so that a wait of minutes takes none."""

    now = 0.0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


class Requests(list):
    """The server's list of requests, with the clock's time at each."""

    def __init__(self, clock):
        self.clock, self.times = clock, []

    def append(self, request):
        self.times.append(self.clock.now)
        super().append(request)

    @property
    def waits(self):
        return [round(later - earlier) for earlier, later in itertools.pairwise(self.times)]


@pytest.fixture
def server(tmp_path, monkeypatch):
    with serve({}) as server:
        monkeypatch.setenv("MULTIATLASSEG_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("MULTIATLASSEG_MIRROR", server.address)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(download, "PUBLIC_ADDRESS", f"{server.address}/public")
        monkeypatch.setattr(download, "RETRY_PAUSES_SECONDS", (0, 0))
        monkeypatch.setattr(download, "time", Clock())
        server.requests = Requests(download.time)
        yield server


@pytest.fixture
def tiny(tmp_path, server, monkeypatch):
    """A catalog entry of two atlases, whose originals are in tmp_path/source."""
    source, files = write_library(tmp_path / "source", names=None), []
    for path, content in sorted(snapshot(source).items()):
        files.append(CatalogFile(path.as_posix(), path.as_posix(), len(content), hashlib.sha256(content).hexdigest()))
        server.files[f"/owner/repository/commit/{path.as_posix()}"] = source / path
    labels = tuple(Label(*item) for item in NAMES.items())
    entry = CatalogEntry("tiny", "two blocks", "Some Licence", "Some Credit", "owner/repository", "commit", labels)
    monkeypatch.setattr(CatalogEntry, "files", tuple(files))
    monkeypatch.setitem(CATALOG, "tiny", entry)
    return entry


def is_complete(folder, tmp_path):
    return snapshot(tmp_path / "source").items() <= snapshot(folder).items() and not list(folder.rglob(".*"))


def test_a_downloaded_library_opens_by_name_and_is_not_downloaded_twice(tiny, server, tmp_path):
    with pytest.raises(InputError, match="atlases get tiny"):
        AtlasLibrary("tiny")
    assert is_complete(download_library(tiny), tmp_path)
    assert {label.id: label.name for label in AtlasLibrary("tiny").table} == NAMES
    assert "Some Credit" in (tiny.folder / "CREDIT.txt").read_text()
    download_library(tiny)
    assert len(server.requests) == 4
    with pytest.raises(InputError, match="lies in the cache"):
        remove_atlas("tiny", "a")


@pytest.mark.parametrize(
    "faults", [[503, 429], ["corrupt", "corrupt"], ["cut"] * 5, ["cut", "no ranges"], ["cut", 416], ["cut", "corrupt"]]
)
def test_passing_faults_are_outlasted(tiny, server, tmp_path, faults):
    server.faults += faults
    assert is_complete(download_library(tiny), tmp_path)


@pytest.mark.parametrize(("faults", "cause"), [(["corrupt"] * 3, "SHA-256"), ([500] * 3, "500"), ([404], "404")])
def test_lasting_faults_are_named_and_leave_no_library(tiny, server, faults, cause):
    server.faults += faults
    with pytest.raises(InputError, match=f"a.nii.gz cannot be downloaded.*{cause}"):
        download_library(tiny)
    assert len(server.requests) == len(faults)
    assert not tiny.installed


NOON = "Sun, 06 Nov 1994 12:00:00 GMT"


@pytest.mark.parametrize(
    ("status", "headers", "seconds"),
    [
        (429, {"Retry-After": "150"}, 150),
        (503, {"retry-after": " 40 "}, 40),
        (403, {"Retry-After": "60"}, 60),
        (429, {"Date": NOON, "Retry-After": "Sun, 06 Nov 1994 12:03:20 GMT"}, 200),
        (429, {"Date": NOON, "Retry-After": "Sun Nov  6 12:00:30 1994"}, 30),
        (429, {"Retry-After": NOON}, 1),
        *((429, {"Retry-After": text}, 1) for text in ("0", "-5", "soon", "nan", "")),
    ],
)
def test_the_next_request_comes_when_the_server_asked_for_it(tiny, server, tmp_path, status, headers, seconds):
    server.faults.append((status, headers))
    assert is_complete(download_library(tiny), tmp_path)
    assert server.requests.waits == [seconds, 0, 0, 0]


def test_a_busy_server_is_waited_for_longer_each_time_and_afresh_for_each_file(tiny, server, tmp_path):
    server.faults += [*[429] * 9, None, 429]
    assert is_complete(download_library(tiny), tmp_path)
    assert server.requests.waits == [1, 2, 4, 8, 15, 30, 60, 120, 240, 0, 1, 0, 0]


def test_a_server_that_stays_busy_is_given_up_after_eighteen_minutes(tiny, server):
    server.faults += [(429, {"Retry-After": "0"})] * 50
    with pytest.raises(InputError, match=r"429.*Wait an hour and run this again, which resumes"):
        download_library(tiny)
    assert sum(server.requests.waits) == 18 * 60


@pytest.mark.parametrize(("fault", "cause"), [((429, {"Retry-After": "7200"}), "wait of 120 minutes"), (403, "403")])
def test_a_wait_of_hours_or_a_plain_refusal_ends_the_download_at_once(tiny, server, fault, cause):
    server.faults.append(fault)
    with pytest.raises(InputError, match=cause):
        download_library(tiny)
    assert len(server.requests) == 1
    assert download.time.now == 0


def test_the_wait_counts_down_and_can_be_cancelled_and_resumed(tiny, server, tmp_path):
    server.faults += [None, (429, {"Retry-After": "121"})]
    shown = []

    def listen(event):
        shown.append(event.text)
        if event.text.endswith("1:58"):
            progress.cancel()

    progress = Progress(listen)
    with pytest.raises(Cancelled):
        download_library(tiny, progress=progress)
    assert "The server is busy" in shown[-5]
    assert shown[-4:] == [f"Trying again in {left}" for left in ("2:01", "2:00", "1:59", "1:58")]
    assert download.time.now < 3.2
    assert is_complete(download_library(tiny), tmp_path)
    assert len(server.requests) == 5


def test_a_log_gets_one_line_for_a_countdown(tiny, server, capsys):
    server.faults.append((429, {"Retry-After": "90"}))
    assert main(["atlases", "get", "tiny", "--yes"]) == 0
    assert [line for line in capsys.readouterr().err.splitlines() if "Trying" in line] == [
        "[  0%] Trying again in 1:30"
    ]


def test_a_later_run_resumes_in_the_middle_of_a_file(tiny, server, tmp_path):
    server.faults += [None, "cut", 404]
    with pytest.raises(InputError):
        download_library(tiny)
    server.requests.clear()
    assert is_complete(download_library(tiny), tmp_path)
    assert [wanted for _, wanted in server.requests] == [f"bytes={tiny.files[1].size_bytes // 2}-", None, None]


def test_a_cancelled_download_leaves_no_library(tiny):
    progress = Progress(lambda event: progress.cancel() if event.fraction > 0.3 else None)
    with pytest.raises(Cancelled):
        download_library(tiny, progress=progress)
    assert not tiny.installed


def test_a_users_files_are_never_overwritten_and_missing_ones_are_restored(tiny, tmp_path):
    folder = download_library(tiny, tmp_path / "mine")
    (folder / "labels/a.nii.gz").write_bytes(b"corrected")
    with pytest.raises(InputError, match="may hold your changes"):
        download_library(tiny, folder)
    assert (folder / "labels/a.nii.gz").read_bytes() == b"corrected"
    (folder / "labels/a.nii.gz").unlink()
    assert is_complete(download_library(tiny, folder), tmp_path)
    with pytest.raises(InputError, match="holds other files"):
        download_library(tiny, tmp_path)


def test_a_mirror_may_be_a_folder_and_comes_before_the_variable(tiny, server, tmp_path):
    write_library(tmp_path / "mirror/owner/repository/commit")
    assert is_complete(download_library(tiny, mirror=(tmp_path / "mirror").as_uri()), tmp_path)
    assert server.requests == []
    with pytest.raises(SettingsError, match="not an address"):
        download_library(tiny, mirror="somewhere")


@pytest.mark.parametrize(("answer", "flags", "code"), [("", [], 2), ("n\n", [], 2), ("y\n", [], 0), ("", ["--yes"], 0)])
def test_nothing_is_requested_before_the_licence_is_accepted(tiny, server, monkeypatch, capsys, answer, flags, code):
    monkeypatch.setattr("sys.stdin", io.StringIO(answer))
    assert main(["atlases", "get", "tiny", *flags]) == code
    assert "Licence: Some Licence\nCredit: Some Credit" in capsys.readouterr().out
    assert bool(server.requests) == tiny.installed == (code == 0)


def test_the_list_shows_each_librarys_licence_and_an_unknown_name_is_refused(server, capsys):
    assert main(["atlases", "list"]) == 0
    listing = capsys.readouterr().out
    assert all(text in listing for text in ("get miccai2012", "CC BY-NC", "Neuromorphometrics", "CC BY-SA 4.0"))
    assert main(["atlases", "get", "micai", "--yes"]) == 2
    assert "miccai2012" in capsys.readouterr().err


@pytest.mark.real
@pytest.mark.parametrize(("name", "count"), [("miccai2012", 15), ("hippocampus", 100)])
def test_the_real_libraries_arrive_whole_from_their_published_paths(data, server, name, count):
    for row in csv.DictReader((data / "SOURCES.tsv").read_text().splitlines(), delimiter="\t"):
        server.files[f"/{row['repo']}/{row['commit']}/{row['path']}"] = data / row["file"]
    assert main(["atlases", "get", name, "--yes"]) == 0
    library, original = AtlasLibrary(name), data / name / "atlases"
    assert len(library) == count
    for subfolder in ("images", "labels"):
        assert snapshot(library.folder / subfolder) == snapshot(original / subfolder)
    table = read_label_table(library.table_file)
    assert all(table.by_id(label.id).name == label.name for label in read_label_table(original / "labels.tsv"))
    if name == "miccai2012":
        assert [table.by_id(label_id).tissue for label_id in (51, 47, 44, 63)] == [CSF, GREY, WHITE, None]
        assert "^Hippocampus~SCT^24028007^Right" in table.by_id(47).terminology and not table.by_id(100).terminology
        groups = {total.name: {table.by_id(each).name for each in total.labels} for total in define_totals(table)}
        lobes = [
            names
            for group, names in groups.items()
            if group.endswith((" lobe", " cortex")) and group.startswith(("Left", "Right"))
        ]
        assert sorted(itertools.chain(*lobes)) == sorted(groups["Cortex"]) and len(lobes) == 12
        assert {label.name for label in table if 100 <= label.id <= 207} <= groups["Cortex"]
        assert all(name.startswith("Left") for name in groups["Left temporal lobe"])
        assert all("Cerebell" in name for name in groups["Cerebellum"])

        first_release = LabelTable(replace(label, groups=(), terminology=None) for label in table)
        write_label_table(first_release, library.table_file)
        assert main(["atlases", "get", name, "--yes"]) == 0
        assert read_label_table(library.table_file) == table
