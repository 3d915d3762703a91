"""Label an MRI scan from your own labelled scans.

    result = segment("scan.nii.gz", "my_atlases")
    result.write("out")

The names in `__all__` are the public API; all else is internal. They are imported on first use, for a quick start.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from MultiAtlasSegLib.core.errors import Cancelled, InputError, MultiAtlasSegError, OutputError, SettingsError
from MultiAtlasSegLib.version import __version__

if TYPE_CHECKING:
    from MultiAtlasSegLib.atlases.importers.importing import import_library
    from MultiAtlasSegLib.atlases.library import AtlasLibrary
    from MultiAtlasSegLib.core.progress import Progress
    from MultiAtlasSegLib.io.scans import read_scan
    from MultiAtlasSegLib.pipeline.result import Result
    from MultiAtlasSegLib.pipeline.segment import segment
    from MultiAtlasSegLib.pipeline.settings import Settings
    from MultiAtlasSegLib.study.api import batch
    from MultiAtlasSegLib.study.comparison import compare
    from MultiAtlasSegLib.study.measuring import measure
    from MultiAtlasSegLib.study.packing import pack_library
    from MultiAtlasSegLib.study.tuning import tune_settings
    from MultiAtlasSegLib.study.validation import validate

__all__ = [
    "AtlasLibrary",
    "Cancelled",
    "InputError",
    "MultiAtlasSegError",
    "OutputError",
    "Progress",
    "Result",
    "Settings",
    "SettingsError",
    "__version__",
    "batch",
    "compare",
    "import_library",
    "measure",
    "pack_library",
    "read_scan",
    "segment",
    "tune_settings",
    "validate",
]

_HOMES = {
    "AtlasLibrary": "atlases.library",
    "Progress": "core.progress",
    "Result": "pipeline.result",
    "Settings": "pipeline.settings",
    "batch": "study.api",
    "compare": "study.comparison",
    "measure": "study.measuring",
    "import_library": "atlases.importers.importing",
    "pack_library": "study.packing",
    "read_scan": "io.scans",
    "segment": "pipeline.segment",
    "tune_settings": "study.tuning",
    "validate": "study.validation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
