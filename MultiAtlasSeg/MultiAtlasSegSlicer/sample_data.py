"""The demo and the catalog's libraries, as buttons in the Sample Data module."""

from __future__ import annotations

from typing import Any

import slicer

from MultiAtlasSegSlicer.locate import MODULE_FOLDER

_MODULE, _DEMO = "MultiAtlasSeg", "Phantom demo"


def register_sample_data() -> None:
    """No source has an address. The panel generates the demo, and asks for consent to a library's licence."""
    try:
        import SampleData
    except ImportError:  # the user has disabled that module
        return
    from MultiAtlasSegLib.atlases.catalog import CATALOG

    for name in (_DEMO, *(f"{library} atlases" for library in CATALOG)):
        SampleData.SampleDataLogic.registerCustomSampleDataSource(
            category=_MODULE,
            sampleName=name,
            uris=[],
            fileNames=[],
            nodeNames=[],
            customDownloader=_fetch,
            thumbnailFileName=str(MODULE_FOLDER / "Resources" / "Icons" / f"{_MODULE}.png"),
        )


def _fetch(source: Any) -> None:
    from MultiAtlasSegLib.core.errors import InputError
    from MultiAtlasSegSlicer.panels.dialogs import showing_errors

    def start() -> None:
        slicer.util.selectModule(_MODULE)
        section = slicer.modules.multiatlasseg.widgetRepresentation().self().panel.segment
        if fault := section.session.busy_fault():
            raise InputError(fault)
        if source.sampleName == _DEMO:
            section.run_demo()
        else:
            section.sources.download(source.sampleName.removesuffix(" atlases"))

    showing_errors(start)()
