import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import MultiAtlasSegLib
from MultiAtlasSegLib.atlases import cache as cache_module
from MultiAtlasSegLib.atlases.cache import Cache, cache_folder
from MultiAtlasSegLib.core.errors import SettingsError
from MultiAtlasSegLib.core.progress import Progress

ARRAYS = {
    "fortran": np.asfortranarray(np.arange(24.0).reshape(2, 3, 4)),
    "mask": np.array([True, False, True]),
    "scalar": np.array(7),
    "empty": np.zeros((0, 3), np.float32),
    "names": np.array(["a", "脳"]),
    "big-endian": np.arange(300, dtype=">i2"),
}


def assert_whole(found):
    assert found.keys() == ARRAYS.keys()
    for name, array in ARRAYS.items():
        np.testing.assert_array_equal(found[name], array, strict=True)


def files_in(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def start_python(code, *arguments):
    prelude = "import sys, time, numpy as np; from MultiAtlasSegLib.atlases import cache\n"
    command = [sys.executable, "-c", prelude + code, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=Path(MultiAtlasSegLib.__file__).parents[1])


def test_an_entry_is_built_once_and_comes_back_as_it_was(tmp_path):
    assert Cache(tmp_path).get("kind", 1, {"a": 1, "b": 2}) is None
    assert_whole(Cache(tmp_path).fetch("kind", 1, {"a": 1, "b": 2}, lambda: ARRAYS))
    assert_whole(Cache(tmp_path).fetch("kind", 1, {"b": 2, "a": 1}, pytest.fail))
    assert len(files_in(tmp_path)) == 1


@pytest.mark.parametrize("other", [("other", 1, "key"), ("kind", 2, "key"), ("kind", 1, "other")])
def test_another_kind_version_or_key_never_gets_the_entry_even_under_its_file_name(tmp_path, other):
    cache = Cache(tmp_path)
    cache.put("kind", 1, "key", ARRAYS)
    assert cache.get(*other) is None
    cache.path(*other).parent.mkdir(exist_ok=True)
    cache.path("kind", 1, "key").rename(cache.path(*other))
    assert cache.get(*other) is None


def test_every_flipped_bit_and_every_truncation_is_noticed_and_mended(tmp_path):
    cache, random = Cache(tmp_path), np.random.default_rng(0)
    cache.put("kind", 1, "key", ARRAYS)
    path = cache.path("kind", 1, "key")
    whole = path.read_bytes()
    damaged = [whole + b"\0", bytes(len(whole)), *(whole[:size] for size in (0, 5, 16, 100, len(whole) - 512))]
    for position in [*range(20), *random.integers(len(whole), size=300)]:
        damaged.append(whole[:position] + bytes([whole[position] ^ 1 << random.integers(8)]) + whole[position + 1 :])
    for content in damaged:
        path.write_bytes(content)
        assert cache.get("kind", 1, "key") is None
    assert_whole(cache.fetch("kind", 1, "key", lambda: ARRAYS))
    assert path.read_bytes() == whole


def test_writing_to_a_mapped_array_leaves_the_entry_as_it_was(tmp_path):
    cache, large = Cache(tmp_path), np.arange(1_000_003, dtype=np.float32)
    cache.fetch("kind", 1, "key", lambda: {"large": large})["large"][:] = 0
    assert np.array_equal(cache.get("kind", 1, "key")["large"], large)


def test_objects_are_never_stored(tmp_path):
    with pytest.raises(TypeError):
        Cache(tmp_path).put("kind", 1, "key", {"objects": np.array([{}])})
    assert files_in(tmp_path) == []


def test_the_entries_used_longest_ago_go_when_the_cache_is_full(tmp_path, monkeypatch):
    monkeypatch.setenv("MULTIATLASSEG_CACHE_GB", "0.00035")
    cache, entry = Cache(tmp_path), {"bytes": np.zeros(100_000, np.uint8)}
    for key in range(3):
        cache.put("kind", 1, key, entry)
        os.utime(cache.path("kind", 1, key), (key, key))
    foreign = tmp_path / "derived/kind/notes.txt"
    foreign.write_text("not an entry")
    cache.get("kind", 1, 0)
    cache.put("kind", 1, 3, entry)
    assert [cache.get("kind", 1, key) is not None for key in range(4)] == [True, False, True, True]
    assert foreign.exists()
    monkeypatch.setenv("MULTIATLASSEG_CACHE_GB", "plenty")
    with pytest.raises(SettingsError, match="MULTIATLASSEG_CACHE_GB"):
        cache.put("kind", 1, 4, entry)


def test_an_unwritable_cache_warns_once_and_keeps_a_bounded_amount_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(cache_module, "_MEMORY_LIMIT_BYTES", 2000)
    (tmp_path / "file").touch()
    cache, events = Cache(tmp_path / "file" / "cache"), []
    for key in range(3):
        assert_whole(cache.fetch("kind", 1, key, lambda: ARRAYS, Progress(events.append)))
    assert [event.kind for event in events] == ["warning"]
    assert_whole(cache.fetch("kind", 1, 2, pytest.fail))
    assert cache.get("kind", 1, 0) is None


def test_a_second_process_waits_for_the_first_ones_entry(tmp_path):
    code = "def build(): print(flush=True); time.sleep(0.3); return {'x': np.arange(3)}\n"
    with start_python(code + "cache.Cache(sys.argv[1]).fetch('kind', 1, 'key', build)", tmp_path) as first:
        first.stdout.readline()
        assert Cache(tmp_path).fetch("kind", 1, "key", pytest.fail)["x"].tolist() == [0, 1, 2]
    assert first.returncode == 0


def test_a_process_killed_while_writing_leaves_nothing_that_lasts(tmp_path):
    code = "def stall(file, *_): file.write(b'half'); file.flush(); print(flush=True); time.sleep(60)\n"
    code += "cache.write_entry = stall; cache.Cache(sys.argv[1]).fetch('kind', 1, 'key', dict)"
    with start_python(code, tmp_path) as writer:
        writer.stdout.readline()
        writer.kill()
    assert files_in(tmp_path)
    assert_whole(Cache(tmp_path).fetch("kind", 1, "key", lambda: ARRAYS))
    assert files_in(tmp_path) == [Cache(tmp_path).path("kind", 1, "key")]


@pytest.mark.parametrize(
    ("platform", "expected"),
    [
        ("linux", ".cache/multiatlasseg"),
        ("darwin", "Library/Caches/MultiAtlasSeg"),
        ("win32", "AppData/Local/MultiAtlasSeg/Cache"),
    ],
)
def test_the_cache_lies_where_the_platform_keeps_caches(monkeypatch, platform, expected):
    for variable in ("MULTIATLASSEG_CACHE", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setattr(sys, "platform", platform)
    assert cache_folder() == Path.home() / expected
