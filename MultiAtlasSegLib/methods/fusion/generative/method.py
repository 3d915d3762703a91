"""Generative fusion as a method of the pipeline."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from MultiAtlasSegLib.context import Job, Subject
from MultiAtlasSegLib.core.atlas import Fused, WarpedAtlas
from MultiAtlasSegLib.core.citations import Citation
from MultiAtlasSegLib.core.options import option
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.methods.base import Fusion
from MultiAtlasSegLib.methods.fusion import ambiguous
from MultiAtlasSegLib.methods.fusion.generative.em import generative_fusion

_IGLESIAS = Citation(
    "iglesias",
    "Iglesias et al.",
    "Iglesias JE, Sabuncu MR, Van Leemput K. A generative model for multi-atlas segmentation across modalities.",
)
_DEPARTURES = {
    "marginalize": "labels were marginalised during the fit",
    "border_mixtures": "each side of each border had its own Gaussian mixture",
}


@dataclass(frozen=True)
class GenerativeFusion(Fusion):
    name, section = "generative", "generative"
    sentence = (
        "The labels of {atlases} were fused with a generative model of the scan's own intensities "
        "[iglesias]{generative}."
    )
    citations = (_IGLESIAS,)

    beta: float = option(
        0.75, "How strongly neighbouring voxels follow the same atlas. 0 treats each alone.", minimum=0, maximum=10
    )
    rho: float = option(
        4.0, "The slope of each atlas's label prior, per voxel. More trusts its borders more.", minimum=0.1, maximum=10
    )
    bias_degree: int = option(3, "The degree of the polynomial bias field. 0 fits none.", minimum=0, maximum=5)
    iterations: int = option(5, "The most rounds of expectation and maximisation.", minimum=1, maximum=100)
    marginalize: bool = option(True, "Keep each voxel's label uncertain while fitting. The paper commits to one.")
    border_mixtures: bool = option(
        True, "Model a label's intensities anew beside each other label. The paper has one Gaussian a label."
    )
    smoothing_voxels: float = ambiguous.smoothing_option()
    size_exponent: float = ambiguous.size_exponent_option()

    @classmethod
    def describe(cls, settings: Mapping[str, Any], details: Mapping[str, Any]) -> str:
        departures = " and ".join(words for key, words in _DEPARTURES.items() if settings.get(key))
        return (
            cls.sentence
            + f" Unlike in that paper, {departures}." * bool(departures)
            + ambiguous.ambiguity_sentence(settings)
        )

    def fuse(self, subject: Subject, atlases: Sequence[WarpedAtlas], job: Job, progress: Progress) -> Fused:
        fit = generative_fusion(
            subject.scan,
            [atlas.labels for atlas in atlases],
            **ambiguous.other_options(self),
            contralateral=job.library.table.mirror_codes(),
            backend=job.backend,
            progress=progress,
        )
        return ambiguous.smooth_ambiguous_voxels(
            fit.fused,
            sigma_voxels=self.smoothing_voxels,
            size_exponent=self.size_exponent,
            spacing_mm=subject.scan.grid.spacing_mm,
        )
