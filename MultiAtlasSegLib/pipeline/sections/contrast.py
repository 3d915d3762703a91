"""The settings for scans of another contrast than the atlases'."""

from __future__ import annotations

from dataclasses import dataclass

from MultiAtlasSegLib.core.options import option


@dataclass(frozen=True)
class ContrastSettings:
    match: str = option(
        "auto",
        "Give the atlases the scan's contrast before registering them. auto does so where the images differ.",
        choices=("auto", "always", "never"),
    )


@dataclass(frozen=True)
class GenerativeSettings:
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
    smoothing_voxels: float = option(0.7, "Sigma over which close calls are smoothed. 0 is none.", minimum=0, maximum=2)
    size_exponent: float = option(
        0.05, "How much a close call leans to the smaller structure. 0 is not at all.", minimum=0, maximum=0.3
    )
