"""A whole fusion method in one file, and a copy of the product in which it is registered."""

import shutil
from dataclasses import dataclass
from pathlib import Path

from MultiAtlasSegLib.core.citations import Citation
from MultiAtlasSegLib.core.options import option
from MultiAtlasSegLib.methods.base import Fusion
from MultiAtlasSegLib.methods.fusion.blocks import unanimous


@dataclass(frozen=True)
class ToyFusion(Fusion):
    name, section = "toy", "toy"
    sentence = "One of {atlases} gave all labels [toy]{toy}."
    citations = (Citation("toy", "the toy paper", "The toy paper in full."),)

    place: int = option(0, "Which atlas gives the labels.", minimum=0, maximum=9)

    def fuse(self, subject, atlases, job, progress):
        return unanimous(atlases[self.place].labels.voxels)


def install(folder):
    """Copy the library into a folder, with this file among its fusions and its line in the registry."""
    source = Path(__file__).parents[2] / "MultiAtlasSegLib"
    methods = shutil.copytree(source, folder / source.name, ignore=shutil.ignore_patterns("*.nb?")) / "methods"
    shutil.copy(__file__, methods / "fusion/toy.py")
    registry = (methods / "registry.py").read_text("utf-8").replace("MajorityVote,\n", "MajorityVote, ToyFusion,\n")
    (methods / "registry.py").write_text("from .fusion.toy import ToyFusion\n" + registry, "utf-8")
    return folder
