"""`atlases pack`, and a pack as `--atlases`."""

import hashlib
import json
import stat
import zipfile

import numpy as np
import pytest

from MultiAtlasSegLib import AtlasLibrary, InputError, Progress, Settings, pack_library, segment
from MultiAtlasSegLib.atlases import packs
from MultiAtlasSegLib.atlases.cache import Cache
from MultiAtlasSegLib.atlases.editing import remove_atlas
from MultiAtlasSegLib.cli.main import main
from support.libraries import blocks, save, snapshot, write_library
from support.studies import QUICK, read_rows
from support.training import small_phantom

MANIFEST = "multiatlasseg-pack.json"
CHEAP = Settings().with_values(QUICK)
LEARNING = QUICK | {"correction.method": "learned", "correction.altered_copies": "false"}


def sets(values):
    return ["--threads", "1", *(part for key, value in values.items() for part in ("--set", f"{key}={value}"))]


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """Each test is another machine."""
    monkeypatch.setenv("MULTIATLASSEG_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return small_phantom(tmp_path_factory.mktemp("small"))


@pytest.fixture(scope="module")
def packed(small, tmp_path_factory):
    """A pack that was validated and trained, and the results that its maker gets from the folder."""
    folder = tmp_path_factory.mktemp("maker")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MULTIATLASSEG_CACHE", str(folder / "cache"))
        assert main(["validate", "--atlases", str(small.library), "-o", str(folder / "check"), *sets(QUICK)]) == 0
        assert main(["atlases", "pack", str(small.library), "-o", str(folder / "lib.zip"), *sets(LEARNING)]) == 0
        for name, values in (("quick", QUICK), ("learning", LEARNING)):
            run = ["segment", str(small.scan), "--atlases", str(small.library), "-o", str(folder / name)]
            assert main([*run, *sets(values)]) == 0
    return folder / "lib.zip"


@pytest.fixture
def tiny(tmp_path):
    """A pack of two tiny atlases, without cache entries."""
    library = write_library(tmp_path / "tiny")
    files = {path.as_posix(): library / path for path in snapshot(library)}
    packs.write_pack(tmp_path / "tiny.zip", files, (), Progress())
    return tmp_path / "tiny.zip"


def rewritten(pack, changes, *, listed=True, **fields):
    """Write the pack again with other files. With `listed`, its manifest vouches for them."""
    with zipfile.ZipFile(pack) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(files.pop(MANIFEST)) | fields
    files = {name: content for name, content in (files | changes).items() if content is not None}
    if listed:
        manifest["files"] = {
            getattr(name, "filename", name): hashlib.sha256(content).hexdigest() for name, content in files.items()
        }
    with zipfile.ZipFile(pack, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in {MANIFEST: json.dumps(manifest), **files}.items():
            archive.writestr(name, content)
    return pack


def structures(folder):
    return json.loads((folder / "run.json").read_text())["structures"]


@pytest.mark.parametrize(("name", "values"), [("quick", QUICK), ("learning", LEARNING)])
def test_a_colleague_gets_the_maker_s_result_and_learns_nothing(name, values, packed, small, tmp_path, cache):
    assert main(["segment", str(small.scan), "--atlases", str(packed), "-o", str(tmp_path / "out"), *sets(values)]) == 0
    assert structures(tmp_path / "out") == structures(packed.parent / name)
    assert name != "quick" or all(row["expected_dice"] > 0 for row in structures(tmp_path / "out"))
    made = {path.parent.name for path in cache.glob("derived/*/*.arrays")}
    assert "atlas" in made
    assert not made & {"corrector", "corrector-examples", "template", "outline", "expected-dice"}


def test_validate_on_a_pack_repeats_no_trial(packed, tmp_path, capsys):
    assert main(["validate", "--atlases", str(packed), "-o", str(tmp_path / "check"), *sets(QUICK)]) == 0
    assert "4 of 4 trials are finished" in capsys.readouterr().err
    assert read_rows(tmp_path / "check/scores.csv") == read_rows(packed.parent / "check/scores.csv")


def test_a_batch_s_workers_open_the_pack(packed, small, tmp_path, cache):
    run = ["batch", str(small.scan), "--atlases", str(packed), "-o", str(tmp_path / "study"), "--workers", "2"]
    assert main([*run, *sets(LEARNING)]) == 0
    assert structures(next(tmp_path.glob("study/*/run.json")).parent) == structures(packed.parent / "learning")
    assert not list(cache.glob("derived/corrector/*.arrays"))


def test_a_pack_holds_the_library_s_bytes_and_no_pickle_or_interim_entry(packed, small):
    with zipfile.ZipFile(packed) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    assert json.loads(files.pop(MANIFEST))["format_version"] == 1
    assert b'method = "learned"' in files.pop("settings.toml")
    learned = {name: files.pop(name) for name in list(files) if name.startswith("learned/")}
    assert files == {path.as_posix(): content for path, content in snapshot(small.library).items()}
    assert all(content.startswith(b"MASEG") for content in learned.values())
    kinds = {name.split("/")[1] for name in learned}
    assert kinds >= {"corrector", "expected-dice", "trial"}
    assert not kinds & {"atlas", "registration", "corrector-examples"}


def test_packing_a_pack_keeps_what_it_learned(packed, tmp_path):
    again = pack_library(packed, tmp_path / "again.zip", settings=CHEAP, threads=1)
    assert (again.validated, again.entries["corrector"], again.entries["trial"]) == (True, 1, 4)


def test_nothing_of_another_library_or_of_an_excluded_atlas_is_packed(small, tmp_path):
    whole, other = AtlasLibrary(small.library), AtlasLibrary(write_library(tmp_path / "other"))
    keys = {
        "own": [whole.atlas_hash("01")],
        "excluded": [whole.atlas_hash("01"), whole.atlas_hash("04")],
        "whole": whole.content_hash,
        "mixed": {"pair": (whole.atlas_hash("01"), other.atlas_hash("a"))},
        "unrelated": "a scan",
    }
    for kind, key in keys.items():
        Cache().put(kind, 1, key, {"value": np.ones(1)})
    made = pack_library(whole.subset(exclude="04"), tmp_path / "three.zip", settings=CHEAP, threads=1)
    assert made.entries.keys() & keys.keys() == {"own"}
    assert not made.validated
    assert AtlasLibrary(made.path).ids == ("01", "02", "03")


def test_a_pack_s_entries_do_not_answer_for_another_library(tiny, tmp_path):
    other = AtlasLibrary(write_library(tmp_path / "other", ids="xyz"))
    elsewhere = Cache(tmp_path / "elsewhere")
    elsewhere.put("kind", 1, other.content_hash, {"value": np.ones(1)})
    entry = elsewhere.path("kind", 1, other.content_hash)
    sources = sorted(AtlasLibrary(tiny).sources)
    AtlasLibrary(rewritten(tiny, {f"learned/kind/{entry.name}": entry.read_bytes()}, sources=sources))
    assert Cache().get("kind", 1, other.content_hash) is None


def test_a_pack_works_where_the_cache_cannot_be_written(packed, small, cache):
    cache.write_text("a file is in the way")
    result = segment(small.scan, packed, settings=CHEAP, threads=1)
    assert [row.voxels for row in result.structures] == [row["voxels"] for row in structures(packed.parent / "quick")]


def test_an_unpacked_file_that_was_changed_is_restored(tiny):
    library = AtlasLibrary(tiny)
    before = library.content_hash
    save(library.atlas_files("a").labels, blocks(3)[1])
    assert AtlasLibrary(tiny).content_hash == before


def test_a_pack_cannot_be_edited(tiny):
    with pytest.raises(InputError, match="is a pack, which cannot be changed"):
        remove_atlas(tiny, "a")


def test_check_reads_a_pack_and_warns_of_another_release(tiny, capsys):
    assert main(["atlases", "check", str(rewritten(tiny, {}, multiatlasseg="0.0.1")), "--threads", "1"]) == 0
    printed = capsys.readouterr().out
    assert "was packed by MultiAtlasSeg 0.0.1" in printed
    assert "Usable atlases: 2." in printed


@pytest.mark.parametrize("name", ["../out", "images/../../out", "{tmp}/out", "C:out", "..\\out", "images/nul.txt"])
def test_a_path_that_leaves_the_archive_is_refused(name, tiny, tmp_path):
    rewritten(tiny, {name.format(tmp=tmp_path): b"x"})
    before = snapshot(tmp_path)
    with pytest.raises(InputError, match="it leaves the archive"):
        AtlasLibrary(tiny)
    assert snapshot(tmp_path) == before


def test_a_link_is_refused(tiny):
    link = zipfile.ZipInfo("images/c.nii.gz")
    link.external_attr = (stat.S_IFLNK | 0o777) << 16
    with pytest.raises(InputError, match="is a link"):
        AtlasLibrary(rewritten(tiny, {link: b"../../elsewhere.nii.gz"}))


def test_a_header_that_names_a_file_outside_the_archive_is_refused(tiny, tmp_path):
    blocks(0)[0].tofile(tmp_path / "outside.raw")
    header = f"NDims = 3\nDimSize = 20 22 18\nElementType = MET_SHORT\nElementDataFile = {tmp_path / 'outside.raw'}\n"
    with pytest.raises(InputError, match=r"outside\.raw"):
        AtlasLibrary(rewritten(tiny, {"images/a.nii.gz": None, "images/a.mhd": header.encode()})).prepare()


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"MAX_PACK_FILES": 6}, "holds 7 files; the limit is 6"),
        ({"MAX_PACK_BYTES": 10**6}, "unpacks to 20 MB; the limit for a pack of its size is 1 MB"),
        ({"_ANY_RATIO_BYTES": 0}, "unpacks to 20 MB; the limit"),
    ],
)
def test_sizes_beyond_the_limits_are_refused_before_anything_is_unpacked(limits, message, tiny, cache, monkeypatch):
    for name, value in limits.items():
        monkeypatch.setattr(packs, name, value)
    with pytest.raises(InputError, match=message):
        AtlasLibrary(rewritten(tiny, {"zeros": bytes(20 * 10**6)}))
    assert not cache.exists()


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"labels.tsv": b"index\tname\n4\tOther\n"}, {"listed": False}, "labels.tsv is not the file that was packed"),
        ({"labels/a.nii.gz": None}, {"listed": False}, "differ in 'labels/a.nii.gz'"),
        ({"LABELS.TSV": b""}, {}, "letter case"),
        ({}, {"format_version": 2}, "has format version 2"),
        ({}, {"sources": 5}, "cannot be read"),
    ],
)
def test_a_pack_that_is_not_as_it_was_written_is_refused(changes, options, message, tiny):
    with pytest.raises(InputError, match=message):
        AtlasLibrary(rewritten(tiny, changes, **options))


def test_damaged_bytes_give_an_input_error_or_the_same_library(tiny, tmp_path, monkeypatch):
    content, expected = tiny.read_bytes(), snapshot(AtlasLibrary(tiny).contents)
    places = np.random.default_rng(0).integers([0, len(content) - 500], len(content), (60, 2)).ravel()
    refused = 0
    for number, place in enumerate(places):
        monkeypatch.setenv("MULTIATLASSEG_CACHE", str(tmp_path / f"cache{number}"))
        tiny.write_bytes(content[:place] + (bytes([content[place] ^ 0xFF]) + content[place + 1 :]) * (number % 5 > 0))
        try:
            assert snapshot(AtlasLibrary(tiny).contents) == expected
        except InputError:
            refused += 1
    assert refused > len(places) / 2


def test_a_plain_zip_of_a_library_says_what_to_do(tmp_path):
    with zipfile.ZipFile(tmp_path / "plain.zip", "w") as archive:
        archive.writestr("images/a.nii.gz", b"")
    with pytest.raises(InputError, match=r"is not a pack.*Unzip it"):
        AtlasLibrary(tmp_path / "plain.zip")


@pytest.mark.parametrize(("name", "message"), [("lib.tar", r"ends in \.zip"), ("tiny.zip", "tiny.zip")])
def test_an_output_that_is_no_pack_or_is_the_input_is_refused(name, message, tiny):
    before = tiny.read_bytes()
    with pytest.raises(InputError, match=message):
        pack_library(tiny, tiny.with_name(name), settings=CHEAP)
    assert tiny.read_bytes() == before
