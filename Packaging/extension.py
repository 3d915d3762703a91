"""Build the archives for the Extensions Manager's "Install from file", and the entry for the Extensions Index."""

from __future__ import annotations

import argparse
import json
import re
import runpy
import zipfile
from collections.abc import Sequence
from pathlib import Path

from Packaging.file_lists import LIBRARY, MODULE, ROOT, shipped_files

NAME = "MultiAtlasSeg"
SLICER_VERSIONS = ("5.10", "5.12", "5.13")

_SCHEMA = (
    "https://raw.githubusercontent.com/Slicer/Slicer/main/Schemas/slicer-extension-catalog-entry-schema-v1.0.2.json#"
)
_FILE_MODE = 0o100644


def write_archive(folder: Path, slicer_version: str, *, url: str | None, revision: str) -> Path:
    """Write the archive for one Slicer X.Y on Windows and Linux. The same tree gives the same bytes."""
    version = runpy.run_path(str(LIBRARY / "version.py"))["__version__"]
    top = f"{NAME}-{version}-Slicer-{slicer_version}"
    modules, share = f"{top}/lib/Slicer-{slicer_version}/qt-scripted-modules", f"{top}/share/Slicer-{slicer_version}"
    contents = {
        f"{share}/{NAME}.s4ext": _description(url, revision).encode(),
        f"{share}/{NAME}/LICENSE": (ROOT / "LICENSE").read_bytes(),
        **{f"{modules}/{name}": (MODULE / name).read_bytes() for name in shipped_files(MODULE)},
        **{f"{modules}/{LIBRARY.name}/{name}": (LIBRARY / name).read_bytes() for name in shipped_files(LIBRARY)},
    }
    path = folder / f"{top}.zip"
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in contents.items():
            member = zipfile.ZipInfo(name)
            member.external_attr = _FILE_MODE << 16
            archive.writestr(member, content, zipfile.ZIP_DEFLATED)
    return path


def write_index_entry(folder: Path, *, url: str, revision: str) -> Path:
    entry = {
        "$schema": _SCHEMA,
        "build_dependencies": [],
        "build_subdirectory": ".",
        "category": _cmake_value("CATEGORY"),
        "scm_revision": revision,
        "scm_url": url,
        "tier": 1,
    }
    path = folder / f"{NAME}.json"
    path.write_text(json.dumps(entry, indent=2) + "\n", "utf-8")
    return path


def _description(url: str | None, revision: str) -> str:
    """The .s4ext file: a keyword and its value on each line."""
    source = {"scm": "git", "scmurl": url, "scmrevision": revision, "homepage": url} if url else {}
    fields = {key: _cmake_value(key.upper()) for key in ("depends", "category", "contributors", "description")}
    return "".join(f"{key} {value}\n" for key, value in {**source, **fields, "enabled": 1}.items())


def _cmake_value(name: str) -> str:
    (value,) = re.findall(rf'set\(EXTENSION_{name} "([^"]*)"', (ROOT / "CMakeLists.txt").read_text("utf-8"))
    return str(value)


def _slicer_version(text: str) -> str:
    if not (found := re.fullmatch(r"(\d+\.\d+)(\.\d+)?", text)):
        raise argparse.ArgumentTypeError(f"expected a version such as 5.12; received '{text}'")
    return found[1]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m Packaging.extension", description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=ROOT / "dist", metavar="DIR", help="default: dist")
    parser.add_argument(
        "--slicer", nargs="+", type=_slicer_version, default=SLICER_VERSIONS, metavar="X.Y", help="one archive each"
    )
    parser.add_argument("--url", help="the public address of the git repository; the index entry needs it")
    parser.add_argument("--revision", default="main", help="the branch, tag or commit that the index builds")
    options = parser.parse_args(arguments)
    options.output.mkdir(parents=True, exist_ok=True)
    for slicer_version in options.slicer:
        print(write_archive(options.output, slicer_version, url=options.url, revision=options.revision))
    if options.url:
        print(write_index_entry(options.output, url=options.url, revision=options.revision))
    else:
        print("No index entry was written: it needs --url.")


if __name__ == "__main__":
    main()
