import ast
import json
import re
import shutil
import subprocess
import zipfile
from pathlib import Path

import pytest

from Packaging import extension
from Packaging.file_lists import LIBRARY, MODULE, ROOT, shipped_files, with_lists


@pytest.mark.parametrize("folder", [MODULE, LIBRARY], ids=["module", "library"])
def test_the_cmake_lists_equal_the_tree(folder):
    text = (folder / "CMakeLists.txt").read_text("utf-8")
    assert text == with_lists(text, shipped_files(folder)), "run: python -m Packaging.file_lists"


def test_cmake_installs_the_files_of_the_archive_and_registers_the_self_test(tmp_path):
    if shutil.which("cmake") is None:
        pytest.skip("needs cmake")
    build, stubs = tmp_path / "build", Path(__file__).parent / "stand_ins" / "cmake"
    subprocess.run(["cmake", "-S", ROOT, "-B", build, f"-DSlicer_DIR={stubs}"], check=True, capture_output=True)
    subprocess.run(["cmake", "--install", build, "--prefix", tmp_path], check=True, capture_output=True)
    modules = tmp_path / "qt-scripted-modules"
    installed = {path.relative_to(modules).as_posix() for path in modules.rglob("*") if path.is_file()}
    with zipfile.ZipFile(extension.write_archive(tmp_path, "5.12", url=None, revision="main")) as archive:
        archived = {name.partition("/qt-scripted-modules/")[2] for name in archive.namelist()} - {""}
    assert installed == archived
    assert {"Resources/Icons/MultiAtlasSeg.png", "MultiAtlasSegLib/pipeline/recipes/fast.toml"} <= installed
    assert [name for name in installed if "/" not in name] == ["MultiAtlasSeg.py"]
    assert "py_MultiAtlasSeg" in (build / "MultiAtlasSeg" / "CTestTestfile.cmake").read_text()


def test_one_command_writes_an_archive_for_each_slicer_and_the_index_entry(tmp_path):
    extension.main(["-o", str(tmp_path), "--slicer", "5.10.0", "5.12", "--url", "https://example.org/a.git"])
    for version in ("5.10", "5.12"):
        (path,) = tmp_path.glob(f"*-Slicer-{version}.zip")
        with zipfile.ZipFile(path) as archive:
            assert {name.split("/")[0] for name in archive.namelist()} == {path.stem}
            assert f"{path.stem}/lib/Slicer-{version}/qt-scripted-modules/MultiAtlasSeg.py" in archive.namelist()
            lines = archive.read(f"{path.stem}/share/Slicer-{version}/MultiAtlasSeg.s4ext").decode().splitlines()
        assert {"category Segmentation", "depends NA", "scmurl https://example.org/a.git"} <= set(lines)
    entry = json.loads((tmp_path / "MultiAtlasSeg.json").read_text())
    assert (entry["category"], entry["scm_url"]) == ("Segmentation", "https://example.org/a.git")
    assert entry["$schema"].endswith("catalog-entry-schema-v1.0.2.json#")


def test_the_index_can_read_each_value_from_the_text_and_finds_a_picture_in_the_readme():
    """Its check does not run CMake: it takes the one quoted string between the name and the bracket."""
    text, readme = (ROOT / "CMakeLists.txt").read_text("utf-8"), (ROOT / "README.md").read_text("utf-8")
    plain = re.findall(r'^set\(EXTENSION_(\w+) "[^"]+"\)$', text, re.MULTILINE)
    assert len(plain) == text.count("set(EXTENSION_") and {"HOMEPAGE", "ICONURL", "SCREENSHOTURLS"} <= set(plain)
    pictures = re.findall(r"!\[.+?]\((.+?)\)", readme)
    assert pictures and all((ROOT / picture).is_file() for picture in pictures)
    assert "patent" in readme


def test_without_an_address_none_is_made_up(tmp_path):
    extension.main(["-o", str(tmp_path), "--slicer", "5.12"])
    (path,) = tmp_path.iterdir()
    with zipfile.ZipFile(path) as archive:
        assert b"http" not in archive.read(f"{path.stem}/share/Slicer-5.12/MultiAtlasSeg.s4ext")


def test_slicer_recognises_the_module_when_its_folder_is_dropped_on_the_window():
    """It looks, without running the file, for a class of the file's name with this bare base."""
    classes = [
        node for node in ast.parse((MODULE / "MultiAtlasSeg.py").read_bytes()).body if isinstance(node, ast.ClassDef)
    ]
    assert [[ast.unparse(base) for base in node.bases] for node in classes if node.name == "MultiAtlasSeg"] == [
        ["ScriptedLoadableModule"]
    ]
