"""Record a release: its interface, and samples of all that it stores. Run it once, as the release is made:

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE:Testing python -P -m support.releases.record

It needs the extras `test` and `slicer-test`, and never replaces a release's folder.
"""

import ast
import contextlib
import json
import os
import re
import shutil
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import MultiAtlasSegLib
from MultiAtlasSegLib import AtlasLibrary, Progress, Settings, segment
from MultiAtlasSegLib.atlases.phantom import PHANTOM_TABLE, phantom_subject
from MultiAtlasSegLib.cli.main import main
from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.io.label_tables import write_label_table
from MultiAtlasSegLib.io.seg_nrrd import write_segmentation
from MultiAtlasSegLib.io.writers import write_volume
from MultiAtlasSegLib.pipeline.settings import describe_settings, recipe_descriptions
from support.releases import RECORD, SAMPLES, interface, runs

CHECKOUT = Path(MultiAtlasSegLib.__file__).parents[1]
SPACING_MM = 6.0


def record():
    target = SAMPLES / MultiAtlasSegLib.__version__
    if target.exists():
        raise SystemExit(f"{target} exists, and a release is recorded only once.")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        os.environ["MULTIATLASSEG_CACHE"] = str(scratch / "cache")
        (scratch / "samples").mkdir()
        with contextlib.chdir(scratch / "samples"):
            _write_library(scratch)
            _write_results()
            found = _write_scene(scratch / "slicer")
        with contextlib.chdir(shutil.copytree(scratch / "samples", scratch / "runs")):
            found = _describe() | found
        (scratch / "samples" / RECORD).write_text(_one_item_a_line(found) + "\n", "utf-8")
        _require_no_path(scratch / "samples", [scratch, CHECKOUT])
        shutil.copytree(scratch / "samples", target)


def _command(line, expected=0):
    assert main(line.split()) == expected, line


def _write_library(scratch):
    """Three atlases in use and a removed one, added from segmentations, with every optional file and column."""
    table = LabelTable(Label(each.id, each.name, each.color, each.tissue, (each.id,)) for each in PHANTOM_TABLE)
    with contextlib.chdir(scratch):
        write_label_table(table, "table.tsv")
        _command("atlases create samples/library --table table.tsv")
        for seed in range(1, 5):
            subject = phantom_subject(seed, spacing_mm=SPACING_MM)
            write_volume(subject.scan, "t1.nii.gz")
            write_volume(phantom_subject(seed, spacing_mm=SPACING_MM, contrast="t2").scan, "t2.nii.gz")
            write_volume(subject.labels, "initial.nii.gz")
            write_segmentation(subject.labels, table, "labels.seg.nrrd")
            extras = "--second-channel t2.nii.gz --initial-labels initial.nii.gz" if seed < 4 else ""
            _command(f"atlases add samples/library t1.nii.gz labels.seg.nrrd --id 0{seed} {extras}")
        _command("atlases remove samples/library 04")


def _write_results():
    subject = phantom_subject(0, spacing_mm=SPACING_MM)
    write_volume(subject.scan, "scans/a.nii.gz")
    write_volume(subject.labels, "truth.nii.gz")
    write_volume(phantom_subject(0, spacing_mm=SPACING_MM, contrast="t2").scan, "t2.nii.gz")
    write_volume(phantom_subject(9, spacing_mm=SPACING_MM).scan, "scans/b.nii.gz")
    for recipe in recipe_descriptions():
        Settings.recipe(recipe).save(f"settings/{recipe}.toml")
    _command(f"segment scans/a.nii.gz -o result {runs.COMMON} --set tissues.classify=true")
    _command("compare result truth.nii.gz -o scores.csv")

    def interrupt_after_the_first(progress, text):
        if "(1 of 2)" in text:
            raise KeyboardInterrupt

    with mock.patch.object(Progress, "note", interrupt_after_the_first):
        _command(runs.BATCH, expected=130)


def _write_scene(home):
    """Save a scene after a run from the panel. Return the logic's interface, and what the scene holds."""
    from slicer_module.stand_ins import application

    application.install(CHECKOUT / "MultiAtlasSeg")
    os.environ["PATH"] = application.write_python_slicer(home / "bin")
    app = application.start(home)

    import slicer

    import MultiAtlasSeg
    from slicer_module import scenes, user
    from slicer_module.released import panel_choices, result_content

    parent = application.module_parent()
    widget = MultiAtlasSeg.MultiAtlasSegWidget(parent)
    widget.setup()
    widget.enter()
    parent.visible = True
    panel, given = widget.panel, widget.panel.session.parameters
    given.scan, given.library, given.recipe = scenes.load_volume("scans/a.nii.gz"), "library", "fast"
    given.settings = {"selection.count": "2", "tissues.classify": "true"}
    given.structures, given.confidence, given.threads = [16, 17, 1035], True, 1
    user.wait(panel)
    user.click(panel.segment.ui.applyButton)
    user.wait(panel)
    assert app.user.errors == []
    given.reference = scenes.load_volume("truth.nii.gz", "Truth", "vtkMRMLLabelMapVolumeNode")
    given.comparison = widget.logic.compare(given.output, given.reference)
    given.second_channel, given.mask = scenes.load_volume("t2.nii.gz", "T2"), given.reference
    given.initial_labels = given.reference
    given.folder, given.study_scans, given.study_results, given.validation = "kept", "scans", "batch", "check"
    assert slicer.mrmlScene.WriteToMRB(os.path.abspath("scene.mrb"))
    found = {
        "slicer": interface.slicer_api(widget.logic, given.output),
        "scene": {"choices": panel_choices(panel), "result": result_content(widget.logic, given.output)},
    }
    app.quit()
    widget.cleanup()
    return found


def _describe():
    runs.add_inputs()
    library = AtlasLibrary("library")
    return {
        "commands": interface.commands(),
        "python": interface.python_api(library, segment("noise.nii.gz", library, settings="fast", backend="numpy")),
        "settings": {each.key: _limits(each.rules) for each in describe_settings()},
        "recipes": {name: Settings.recipe(name).values() for name in recipe_descriptions()},
        "finding codes": _finding_codes(),
        "variables": sorted(filter(re.compile("MULTIATLASSEG_[A-Z_]+").fullmatch, interface.source_strings())),
        "runs": {name: {"command": line, "left": runs.run(name, line)} for name, line in runs.RUNS.items()},
    }


def _limits(rules):
    return {"choices": rules.choices, "minimum": rules.minimum, "maximum": rules.maximum}


def _finding_codes():
    """Return the codes that the manual lists, and those that the source passes to `Finding`."""
    manual = "\n".join(page.read_text("utf-8") for page in (CHECKOUT / "docs").rglob("*.md"))
    cells = re.findall(r"^\| (`.+`) \| (?:warn|fail)", manual, re.MULTILINE)
    calls = [node for node in interface.source_nodes() if isinstance(node, ast.Call) and len(node.args) > 2]
    codes = [call.args[1] for call in calls if getattr(call.func, "id", "") == "Finding"]
    passed = {code.value for code in codes if isinstance(code, ast.Constant)}
    return sorted(passed | set(re.findall("`(.+?)`", " ".join(cells))))


def _one_item_a_line(value, indent=""):
    text = json.dumps(value)
    if not isinstance(value, dict) or len(text) <= 130:
        return text
    lines = (f"{indent} {json.dumps(key)}: {_one_item_a_line(item, indent + ' ')}" for key, item in value.items())
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def _require_no_path(folder, paths):
    for file in filter(Path.is_file, folder.rglob("*")):
        content = file.read_bytes()
        if zipfile.is_zipfile(file):
            with zipfile.ZipFile(file) as archive:
                content = b"".join(map(archive.read, archive.namelist()))
        for path in paths:
            assert os.fsencode(path) not in content, f"{file} names {path}"


if __name__ == "__main__":
    record()
