"""What is refused is refused early, in one message, and within little memory."""

import gzip
import shutil
import struct

import nibabel
import numpy as np
import pydicom
import pytest

from MultiAtlasSegLib import Settings, read_scan
from MultiAtlasSegLib.cli.main import main
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.io.limits import MAX_TEXT_BYTES
from MultiAtlasSegLib.io.writers import write_volume
from support import faults
from support.dicom_files import write_series
from support.fuzzing import fuzz
from support.image_files import Warnings, some_voxels


def nifti_claiming(path, shape, dtype):
    header = nibabel.Nifti1Header()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_sform(np.eye(4))
    path.write_bytes(gzip.compress(header.binaryblock + bytes(10**6)))


def too_many_voxels(folder):
    nifti_claiming(folder / "a.nii.gz", (1025, 1024, 1024), np.uint8)
    return folder / "a.nii.gz", "more than the limit"


def more_than_the_file_holds(folder):
    nifti_claiming(folder / "a.nii.gz", (1024, 1024, 1024), np.float64)
    return folder / "a.nii.gz", "truncated"


def mgz_large_enough_to_pass_for_whole(folder):
    header = struct.pack(">7ih", 1, 1000, 1000, 1000, 1, 3, 0, 0).ljust(284, b"\0")
    (folder / "a.mgz").write_bytes(gzip.compress(header + bytes(5 * 10**6), compresslevel=0))
    return folder / "a.mgz", "truncated"


def nrrd_without_its_data(folder):
    header = (
        "NRRD0004\ntype: double\ndimension: 3\nsizes: 1000 1000 1000\nspacings: 1 1 1\nendian: big\nencoding: gzip\n\n"
    )
    (folder / "a.nrrd").write_bytes(header.encode() + gzip.compress(bytes(1000)))
    return folder / "a.nrrd", "truncated"


def dicom_without_its_pixels(folder):
    for path in write_series(folder / "series", some_voxels(), np.diag([0.1, 0.1, 0.1, 1])):
        dataset = pydicom.dcmread(path)
        dataset.Rows = dataset.Columns = 11_000
        dataset.save_as(path)
    return folder / "series", "truncated"


@faults.linux_only
@pytest.mark.parametrize(
    "make",
    [
        too_many_voxels,
        more_than_the_file_holds,
        mgz_large_enough_to_pass_for_whole,
        nrrd_without_its_data,
        dicom_without_its_pixels,
    ],
)
def test_a_small_file_that_claims_a_huge_image_is_refused_within_2_gb_and_5_cpu_seconds(tmp_path, phantom, make):
    path, cause = make(tmp_path)
    limit = faults.limited(memory_bytes=2 * 10**9, cpu_seconds=5)
    code, errors = faults.finish(
        faults.start("segment", path, "--atlases", phantom.library, "-o", tmp_path / "out", "--quiet", preexec_fn=limit)
    )
    assert (code, cause in errors, str(path) in errors) == (2, True, True), errors
    assert not (tmp_path / "out").exists()


def refusal(capsys, folder, scan, library, *more):
    before = faults.contents(folder)
    assert main(["segment", str(scan), "--atlases", str(library), "-o", str(folder), "--quiet", *map(str, more)]) == 2
    assert faults.contents(folder) == before
    return capsys.readouterr().err


def test_a_run_that_would_overwrite_its_scan_is_refused(tmp_path, phantom, capsys):
    scan = shutil.copy(phantom.scan, tmp_path / "corrected.nii.gz")
    assert "would overwrite the input" in refusal(capsys, tmp_path, scan, phantom.library)


def test_a_table_past_the_size_limit_is_refused(tmp_path, phantom, capsys):
    library = shutil.copytree(phantom.library, tmp_path / "library")
    (library / "labels.tsv").write_bytes(b"index\tname\n1\t" + b"x" * MAX_TEXT_BYTES)
    assert "labels.tsv is larger than the limit" in refusal(capsys, tmp_path / "out", phantom.scan, library)


@pytest.mark.parametrize(
    ("arguments", "offered"),
    [
        (["--set", "fusion.methd=joint"], "fusion.method"),
        (["--set", "fusion.method=jont"], "joint"),
        (["--set", "selection.count=0"], "selection.count"),
        (["--recipe", "fsat"], "fast"),
        (["--structures", "left hipocampus"], "Left Hippocampus"),
    ],
)
def test_an_unknown_name_or_value_is_refused_with_the_nearest_valid_one(tmp_path, phantom, capsys, arguments, offered):
    assert offered in refusal(capsys, tmp_path, phantom.scan, phantom.library, *arguments)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_settings_file_is_read_as_windows_editors_save_it(tmp_path, encoding):
    text = '# r\u00e9glages\r\nformat_version = 1\r\nrecipe = "fast"\r\n\r\n[selection]\r\ncount = 3\r\n'
    (tmp_path / "a.toml").write_bytes(text.encode(encoding))
    assert Settings.load(tmp_path / "a.toml", progress=Warnings()) == Settings.recipe("fast").with_values(
        {"selection.count": 3}
    )


def test_a_settings_file_of_a_newer_version_is_refused(tmp_path, phantom, capsys):
    (tmp_path / "a.toml").write_text('format_version = 99\n[future]\nkey = "value"\n')
    message = refusal(capsys, tmp_path, phantom.scan, phantom.library, "--settings", tmp_path / "a.toml")
    assert "format version 99" in message and "Update MultiAtlasSeg" in message


def test_a_mutated_settings_file_is_refused_or_read_so_that_it_can_be_written(tmp_path):
    def read(path):
        settings = Settings.load(path, progress=Warnings())
        (tmp_path / "again.toml").write_text(settings.to_toml(), "utf-8")
        assert Settings.load(tmp_path / "again.toml") == settings

    lines = [line for line in Settings().to_toml().splitlines() if line and not line.startswith("#")]
    fuzz(tmp_path / "a.toml", "\n".join(lines).encode(), read)


@faults.linux_only
@pytest.mark.parametrize("factor", [0.1, 10])
def test_a_wrong_voxel_size_is_refused_within_2_gb(tmp_path, phantom, factor):
    scan = read_scan(phantom.scan)
    grid = Grid(scan.grid.shape, np.diag([factor, factor, factor, 1]) @ scan.grid.index2world)
    write_volume(Scan(scan.voxels, grid), tmp_path / "a.nrrd")
    arguments = ["--atlases", phantom.library, "-o", tmp_path / "out", "--quiet", "--backend", "numpy", "--threads", 1]
    limit = faults.limited(memory_bytes=2 * 10**9, cpu_seconds=30)
    code, errors = faults.finish(faults.start("segment", tmp_path / "a.nrrd", *arguments, preexec_fn=limit))
    assert (code, "voxel size" in errors) == (2, True), errors
    assert not (tmp_path / "out").exists()
