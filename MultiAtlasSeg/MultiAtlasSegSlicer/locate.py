"""Finds the library that belongs to this module: beside it when installed, one folder up in the source tree."""

from __future__ import annotations

import importlib.util
import sys
from pathlib import Path

MODULE_FOLDER = Path(__file__).resolve().parent.parent

_LIBRARY = "MultiAtlasSegLib"


def library_parent() -> Path:
    """Return the folder that holds the library's package."""
    for folder in (MODULE_FOLDER, MODULE_FOLDER.parent):
        if (folder / _LIBRARY / "__init__.py").is_file():
            return folder
    raise ImportError(f"{_LIBRARY} is neither in {MODULE_FOLDER} nor above it. Install the whole extension again.")


def import_library() -> None:
    """Import it without adding to `sys.path`, where the source tree's other folders would hide other modules' own."""
    if _LIBRARY in sys.modules:
        return
    spec = importlib.util.spec_from_file_location(_LIBRARY, library_parent() / _LIBRARY / "__init__.py")
    assert spec is not None and spec.loader is not None
    sys.modules[_LIBRARY] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[_LIBRARY])
