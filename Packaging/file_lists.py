"""Rewrite the file lists in the CMakeLists.txt files from the tree. Slicer's build leaves out an unlisted file."""

from __future__ import annotations

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
MODULE, LIBRARY = ROOT / "MultiAtlasSeg", ROOT / "MultiAtlasSegLib"

_CMAKE_FILE = "CMakeLists.txt"
_LEFTOVERS = (".pyc", ".orig", ".rej", "~")


def shipped_files(folder: Path) -> list[str]:
    """Return the files of a folder that belong in the extension, relative to it."""
    names = (path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
    return sorted(
        name
        for name in names
        if name != _CMAKE_FILE
        and not name.endswith(_LEFTOVERS)
        and not any(part.startswith(".") or part == "__pycache__" for part in name.split("/"))
    )


def with_lists(cmake: str, files: list[str]) -> str:
    """Return a CMakeLists.txt's text with its two lists holding these files."""
    for variable, is_script in (("MODULE_PYTHON_SCRIPTS", True), ("MODULE_PYTHON_RESOURCES", False)):
        lines = "".join(f"  {name}\n" for name in files if name.endswith(".py") == is_script)
        cmake = re.sub(rf"set\({variable}\s[^)]*\)", f"set({variable}\n{lines}  )", cmake)
    return cmake


def main() -> None:
    for folder in (MODULE, LIBRARY):
        path = folder / _CMAKE_FILE
        path.write_text(with_lists(path.read_text("utf-8"), shipped_files(folder)), "utf-8", newline="\n")


if __name__ == "__main__":
    main()
