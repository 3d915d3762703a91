"""The settings that pick each stage's method, and those of the fast path."""

from __future__ import annotations

from dataclasses import dataclass

from MultiAtlasSegLib.core.options import option


@dataclass(frozen=True)
class RegistrationSettings:
    method: str = option(
        "local-correlation",
        "How each atlas is deformed to the scan, after an affine alignment.",
        choices=("affine", "local-correlation", "symmetric", "demons", "local-affine-demons", "lddmm"),
    )


@dataclass(frozen=True)
class LocalCorrelationSettings:
    iterations: tuple[int, ...] = option(
        (15, 10, 6), "Iterations per level, coarse to fine. The last is at full resolution.", minimum=0, maximum=1000
    )
    force_sigma: float = option(
        0.7, "Smoothing of each step, in field nodes. Nodes are two voxels apart.", minimum=0.3, maximum=10
    )
    field_sigma: float = option(
        0.5, "Smoothing of the whole field after each step, in field nodes. More is stiffer.", minimum=0, maximum=10
    )


@dataclass(frozen=True)
class SelectionSettings:
    method: str = option(
        "ranked",
        "Which atlases are fused: all, the most similar, or one of each cluster in the atlas graph.",
        choices=("all", "ranked", "graph"),
    )
    count: int = option(20, "How many atlases ranked selection keeps.", minimum=1, maximum=1000)
    mirror: bool = option(True, "Let ranked selection also take left-right mirrored atlases, where the labels pair up.")


@dataclass(frozen=True)
class FusionSettings:
    method: str = option(
        "auto",
        "How the atlases' labels become one map. auto is joint, or generative where the contrasts differ.",
        choices=("auto", "majority", "weighted", "staple", "joint", "generative", "best-template"),
    )


@dataclass(frozen=True)
class JointSettings:
    search_radius_voxels: int = option(1, "How far each atlas's patch may shift to fit the scan.", minimum=0, maximum=3)
    alpha: float = option(0.05, "Regularisation. More makes the weights more alike.", minimum=0.001, maximum=100)
    beta: float = option(2.0, "The power of the patch errors. More favours the best atlas.", minimum=1, maximum=4)
    smoothing_voxels: float = option(0.7, "Sigma over which close votes are smoothed. 0 is none.", minimum=0, maximum=2)
    size_exponent: float = option(
        0.05, "How much a close vote leans to the smaller structure. 0 is not at all.", minimum=0, maximum=0.3
    )


@dataclass(frozen=True)
class OutputSettings:
    report: bool = option(True, "Write report.html.")
    transforms: bool = option(False, "Write each atlas's transform, in a format that Slicer and ITK load.")
    warped_atlases: bool = option(False, "Write each atlas's image and labels on the scan's grid.")
