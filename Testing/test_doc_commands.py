"""Every `multiatlasseg` command of the manual runs on the phantom, page by page and in the page's order.

A command that names a new input needs that file in `inputs`. The tutorial has a test of its own.
"""

import hashlib
import itertools
import json
import re
import shlex
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from MultiAtlasSegLib import Settings
from MultiAtlasSegLib.atlases import download
from MultiAtlasSegLib.atlases.catalog import CATALOG, CatalogEntry, CatalogFile
from MultiAtlasSegLib.atlases.phantom import PHANTOM_TABLE, phantom_subject
from MultiAtlasSegLib.cli import bids_app, demo
from MultiAtlasSegLib.cli.main import main
from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.io.label_tables import write_label_table
from MultiAtlasSegLib.io.writers import write_volume
from MultiAtlasSegLib.study import processes
from MultiAtlasSegLib.study.cluster_file import read_cluster_file
from MultiAtlasSegLib.study.spread import Spread, run_jobs
from support.clusters import loopback_cluster
from support.dicom_files import write_series
from support.manual import PAGES, blocks, commands, name_of
from support.mirror import serve

SPACING_MM, ATLAS_COUNT = 6.0, 4
PROGRAMS = {"multiatlasseg": main, "multiatlasseg-bids": bids_app.main}
CINGULATE = {1035: 101, 2035: 100}  # the phantom's cortex takes the ids that the manual quotes from miccai2012


def subject(seed, **options):
    return phantom_subject(seed, spacing_mm=SPACING_MM, **options)


def write_atlases(folder, images, labels, new_ids=None):
    for number in range(1, ATLAS_COUNT + 1):
        atlas, name = subject(number), f"sub-0{number}"
        voxels = atlas.labels.voxels.copy()
        for old, new in (new_ids or {}).items():
            voxels[voxels == old] = new
        write_volume(atlas.scan, folder / images.format(name))
        write_volume(atlas.labels.with_voxels(voxels), folder / labels.format(name))


def write_libraries(folder):
    write_atlases(folder / "my_atlases", "images/{}.nii.gz", "labels/{}.nii.gz")
    write_atlases(folder / "traced", "{}.nii.gz", "{}_seg.nii.gz")
    write_atlases(folder / "Dataset004_Hippocampus", "imagesTr/{}_0000.nii.gz", "labelsTr/{}.nii.gz")
    write_atlases(folder / "served", "images/{}.nii.gz", "labels/{}.nii.gz", CINGULATE)
    for table in ("my_atlases/labels.tsv", "names.csv"):
        write_label_table(PHANTOM_TABLE, folder / table)
    write_label_table(LabelTable(Label(label.id, label.name) for label in PHANTOM_TABLE), folder / "traced/labels.tsv")
    names = {"background": 0} | {label.name: label.id for label in PHANTOM_TABLE}
    description = {"channel_names": {"0": "T1"}, "labels": names, "file_ending": ".nii.gz"}
    (folder / "Dataset004_Hippocampus/dataset.json").write_text(json.dumps(description))


def write_scans(folder):
    one = subject(0)
    for name in ("scan.nii.gz", "t1.nii.gz", "fa.nii.gz", "sub-07_T1w.nii.gz"):
        write_volume(one.scan, folder / name)
    write_volume(subject(0, contrast="t2").scan, folder / "t2.nii.gz")
    write_volume(one.labels.with_voxels((one.labels.voxels == 12).astype(np.uint8)), folder / "infarct.nii.gz")
    voxels = (1000 * one.scan.voxels / one.scan.voxels.max()).astype(np.int16)
    write_series(folder / "dicom_folder", voxels, one.scan.grid.index2world)
    for seed, name in enumerate(("sub-01", "sub-02"), start=20):
        person = subject(seed)
        for path in (f"scans/{name}", f"my_dataset/{name}/anat/{name}_T1w", f"dti/{name}_fa"):
            write_volume(person.scan, folder / f"{path}.nii.gz")
        write_volume(person.labels, folder / f"manual_labels/{name}.nii.gz")
    (folder / "my_dataset/dataset_description.json").write_text('{"Name": "Phantoms", "BIDSVersion": "1.9.0"}')


@pytest.fixture(scope="module")
def in_one_process():
    """Starting a worker costs more than labelling a phantom. test_spread.py tests the workers."""

    def run_here(work, jobs, setup, workers, progress):
        return run_jobs(work, jobs, setup=setup, spread=Spread(), progress=progress)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(processes, "run_in_processes", run_here)
        yield


@pytest.fixture(scope="module")
def inputs(tmp_path_factory, in_one_process):
    """All the files that the manual supposes its reader to have."""
    folder = tmp_path_factory.mktemp("inputs")
    write_libraries(folder)
    write_scans(folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for command in ("segment scan.nii.gz -o out", "batch my_dataset -o study"):
            assert main([*command.split(), "--atlases", "my_atlases", "--threads", "1"]) == 0
    shutil.copy(folder / "out/labels.seg.nrrd", folder / "corrected.seg.nrrd")
    return folder


@pytest.fixture(scope="module", autouse=True)
def catalog(inputs, tmp_path_factory):
    """A loopback server has the phantom as `miccai2012`, which is downloaded once, as on the manual's first page."""
    labels = tuple(replace(label, id=CINGULATE.get(label.id, label.id)) for label in PHANTOM_TABLE)
    entry = CatalogEntry("miccai2012", "phantoms", "none", "none", "owner/repository", "commit", labels)
    paths = {path.relative_to(inputs / "served").as_posix(): path for path in inputs.glob("served/*/*")}
    files = [
        CatalogFile(name, name, path.stat().st_size, hashlib.sha256(path.read_bytes()).hexdigest())
        for name, path in paths.items()
    ]
    served = {f"/owner/repository/commit/{name}": path for name, path in paths.items()}
    with serve(served) as server, pytest.MonkeyPatch.context() as patch:
        patch.setenv("MULTIATLASSEG_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("MULTIATLASSEG_MIRROR", server.address)
        patch.setenv("no_proxy", "127.0.0.1")
        patch.setattr(download, "PUBLIC_ADDRESS", server.address)
        patch.setattr(CatalogEntry, "files", tuple(files))
        patch.setitem(CATALOG, entry.name, entry)
        download.download_library(entry)
        yield


def provide(words, inputs):
    """Copy the inputs that a command names into the working directory, but not what it is to make."""
    made = [word for flag, word in itertools.pairwise(words) if flag in ("-o", ">")]
    if words[1:3] in (["atlases", "create"], ["atlases", "import"]):
        made.append(words[3 if words[2] == "create" else 4])
        shutil.rmtree(made[-1], ignore_errors=True)
    if words[0] == "multiatlasseg-bids":
        made.append(words[2])
    for name in {word.rpartition("=")[2].split("/")[0] for word in words[1:] if word not in made}:
        if name and (inputs / name).exists() and not Path(name).exists():
            (shutil.copytree if (inputs / name).is_dir() else shutil.copy)(inputs / name, name)


def run_on_loopback(words, page):
    """Read the page's cluster file, and run on a Dask cluster in place of its queue, which Testing/slurm tests."""
    at = words.index("--cluster")
    (text,) = blocks(page, "toml")
    Path(words[at + 1]).write_text(text)
    for name in re.findall(r'"(\w+\.(?:pem|key))"', text):
        Path(name).touch()
    read_cluster_file(Path(words[at + 1]))
    with loopback_cluster(Path.cwd(), worker_count=1) as (address, _):
        return main([*words[1:at], "--scheduler", address, *words[at + 2 :]])


def run(words, page, capsys):
    """Return a command's exit code. Tuning gets seconds for the manual's minutes."""
    if "--minutes" in words:
        words[words.index("--minutes") + 1] = "0.05"
    if "--cluster" in words:
        return run_on_loopback(words, page)
    if ">" not in words:
        return PROGRAMS[words[0]](words[1:])
    capsys.readouterr()
    code = main(words[1:-2])
    Path(words[-1]).write_text(capsys.readouterr().out, "utf-8")
    return code


def marked(page):
    needs_highdicom = any("--dicom-seg" in words for words in commands(page))
    return pytest.param(page, id=name_of(page), marks=[pytest.mark.highdicom] if needs_highdicom else [])


@pytest.mark.parametrize("page", [marked(page) for page in PAGES if commands(page) and page.name != "tutorial.md"])
def test_every_command_of_a_page_succeeds(page, inputs, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("builtins.input", lambda question: "y")
    monkeypatch.setattr(demo, "SPACING_MM", SPACING_MM)
    for words in commands(page):
        provide(words, inputs)
        assert run(words, page, capsys) == 0, shlex.join(words)


def test_the_settings_file_of_the_manual_loads(tmp_path):
    (page,) = [page for page in PAGES if page.name == "recipes.md"]
    (tmp_path / "mine.toml").write_text(*blocks(page, "toml"))
    assert Settings.load(tmp_path / "mine.toml")["fusion.method"] == "joint"
