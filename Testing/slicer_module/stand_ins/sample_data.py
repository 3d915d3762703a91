"""Slicer's `SampleData` module: the registration of a source, and the press of its button."""

import os
from types import SimpleNamespace

import slicer


class SampleDataLogic:
    @staticmethod
    def registerCustomSampleDataSource(
        category, sampleName, uris=None, fileNames=None, nodeNames=None, customDownloader=None, thumbnailFileName=None
    ):
        """As in Slicer, a source without lists of equal length is an error, even if it has its own downloader."""
        assert len(uris) == len(fileNames) == len(nodeNames) and os.path.exists(thumbnailFileName)
        source = SimpleNamespace(sampleName=sampleName, uris=uris, customDownloader=customDownloader)
        vars(slicer.modules).setdefault("sampleDataSources", {}).setdefault(category, []).append(source)


def press(category, name):
    (source,) = [source for source in slicer.modules.sampleDataSources[category] if source.sampleName == name]
    source.customDownloader(source)
