import csv
import hashlib
import json
from pathlib import Path

import numpy as np
import pytest

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.io.formats import companion_files, image_stem, is_image_file
from MultiAtlasSegLib.io.hashes import content_hash
from MultiAtlasSegLib.io.scan_lists import read_scan_list
from MultiAtlasSegLib.io.tables import read_csv, write_csv
from MultiAtlasSegLib.io.versions import read_json, write_json
from support.image_files import Warnings, save, some_voxels


def test_text_that_a_spreadsheet_would_run_is_escaped_and_numbers_are_not(tmp_path):
    formulas = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1"]
    write_csv(tmp_path / "a.csv", ["=name"], [[cell] for cell in [*formulas, -1.5, "-2e-3", np.float32(0.5), "a\n=b"]])
    with (tmp_path / "a.csv").open(newline="") as file:
        cells = [row[0] for row in csv.reader(file)]
    assert cells == ["'=name", *("'" + formula for formula in formulas), "-1.5", "-2e-3", "0.5", "a\n'=b"]


def test_a_formula_after_a_semicolon_is_quoted_for_spreadsheets_that_split_there(tmp_path):
    write_csv(tmp_path / "a.csv", ["label", "name"], [[1, "a;=1+1"]])
    assert (tmp_path / "a.csv").read_text() == 'label,name\n1,"a;\'=1+1"\n'
    assert read_csv(tmp_path / "a.csv") == [{"label": "1", "name": "a;=1+1"}]


def test_a_written_table_is_read_back(tmp_path):
    write_csv(tmp_path / "a.csv", ["label", "name", "flag"], [[1, "=1+1", None], [2, 'a, "b"; \u6d77', "cut"]])
    assert read_csv(tmp_path / "a.csv") == [
        {"label": "1", "name": "=1+1", "flag": ""},
        {"label": "2", "name": 'a, "b"; \u6d77', "flag": "cut"},
    ]


@pytest.mark.parametrize(
    "text",
    [
        "in/a 1.nii.gz\nin/Doe, J\nin/lost.nii\n",
        '# visit 1\r\n\r\n  "in\\a 1.nii.gz" \r\n"in\\Doe, J"\r\nin\\lost.nii',
        "Scans of 2024;;\n;;\nid;Mask;SCAN\n1;m1.nii;in/a 1.nii.gz\n;;\n2;m2.nii;in/Doe, J\n3;m3.nii;in/lost.nii\n",
        "subject\twhere\n1\tin/a 1.nii.gz\n2\tin/Doe, J\n3\tin/lost.nii\n",
        "scan\nin/a 1.nii.gz\nin/Doe, J\nin/lost.nii\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_scan_list_gives_its_paths_from_its_own_folder_even_those_that_are_missing(tmp_path, text, encoding):
    expected = [tmp_path / "in" / name for name in ("a 1.nii.gz", "Doe, J", "lost.nii")]
    expected[1].mkdir(parents=True)
    expected[0].touch()
    (tmp_path / "list.csv").write_bytes(text.encode(encoding))
    assert read_scan_list(tmp_path / "list.csv", progress=Warnings()) == expected


def test_no_row_of_a_list_is_dropped_without_a_warning(tmp_path):
    (tmp_path / "list.csv").write_text("Scans,\ns1,a.nii\ns2,\n")
    heard = Warnings()
    assert read_scan_list(tmp_path / "list.csv", progress=heard) == [tmp_path / "a.nii"]
    assert [text.split(", line ")[1][0] for text in heard.texts] == ["1", "3"]


def test_a_missing_folder_at_the_top_of_a_list_is_not_taken_for_a_title(tmp_path):
    (tmp_path / "sub02").mkdir()
    (tmp_path / "list.txt").write_text("sub01\nsub02\n")
    assert read_scan_list(tmp_path / "list.txt") == [tmp_path / "sub01", tmp_path / "sub02"]


@pytest.mark.parametrize(("text", "cause"), [("", "lists no scan"), ("a.nii,b.nii\n", "several columns")])
def test_a_list_without_one_column_of_scans_is_refused(tmp_path, text, cause):
    (tmp_path / "list.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_scan_list(tmp_path / "list.csv")


def test_json_is_strict_and_takes_numpy_values(tmp_path):
    write_json(tmp_path / "a.json", {"a": np.arange(2), np.int64(3): (np.float32("nan"), Path("x")), "b": np.bool_(1)})
    assert json.loads((tmp_path / "a.json").read_text()) == {"a": [0, 1], "3": [None, "x"], "b": True}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"format_version": 3}', "version 3.*only up to version 2. Update"),
        ('{"format_version": true}', "no valid format_version"),
        ("{}", "no valid format_version"),
        ("[1]", "no JSON object"),
        ('{"format_version": 1', "not valid JSON"),
        pytest.param("[" * 100_000, "not valid JSON", id="nested"),
    ],
)
def test_a_newer_or_broken_json_file_is_refused(tmp_path, text, cause):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_json(tmp_path / "a.json", newest=2)


@pytest.mark.parametrize("suffix", [".hdr", ".nhdr", ".mhd"])
def test_a_detached_image_is_listed_once_and_its_hash_covers_its_voxels(tmp_path, suffix):
    path = save(tmp_path / f"a.1{suffix}", some_voxels(), np.eye(4))
    assert [file for file in tmp_path.iterdir() if is_image_file(file)] == [path]
    assert {path, *companion_files(path)} == set(tmp_path.iterdir())
    before = content_hash(path)
    companion_files(path)[0].write_bytes(b"other voxels")
    assert content_hash(path) != before


def test_one_files_hash_is_its_sha256(tmp_path):
    path = save(tmp_path / "a.nii.gz", some_voxels(), np.eye(4))
    assert content_hash(path) == hashlib.sha256(path.read_bytes()).hexdigest()


def test_names_lose_only_their_image_extension_and_litter_is_no_image():
    assert [image_stem(name) for name in ("a.1.NII.GZ", "b.seg.nrrd", "c.1.mgz", "1.2.840")] == [
        "a.1",
        "b",
        "c.1",
        "1.2.840",
    ]
    assert not any(map(is_image_file, ["._a.nii.gz", ".DS_Store", "Thumbs.db", "README", "a.json"]))
