"""Settings that make a run take a second, for tests of what surrounds the run."""

import shutil

from MultiAtlasSegLib import Settings
from slicer_module import user

VALUES = {
    "preparation.skull_stripping": "never",
    "registration.method": "affine",
    "selection.count": "1",
    "selection.mirror": "false",
    "fusion.method": "majority",
    "output.report": "false",
}


def options(**values):
    """Return options for `logic.segment`. A keyword `a__b` changes the setting `a.b`."""
    changes = {key.replace("__", "."): value for key, value in values.items()}
    return {"settings": Settings().with_values(VALUES | changes), "only": ["01"], "threads": 1}


def prepare(panel, scan, library):
    """Choose a scan and a library as a user would, with these settings."""
    user.select(panel.segment.ui.scanSelector, scan)
    user.browse(panel.segment.ui.libraryPath, library)
    panel.session.parameters.settings, panel.session.parameters.threads = VALUES, 1
    user.wait(panel)


def small_library(phantom, folder, ids=("01",)):
    for kind in ("images", "labels"):
        (folder / kind).mkdir(parents=True)
        for name in ids:
            shutil.copy(phantom.library / kind / f"{name}.nii.gz", folder / kind)
    shutil.copy(phantom.library / "labels.tsv", folder)
    return folder
