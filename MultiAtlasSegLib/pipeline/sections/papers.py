"""The settings of the symmetric, demons and local affine registrations, and of atlas selection."""

from __future__ import annotations

from dataclasses import dataclass

from MultiAtlasSegLib.core.options import option

_PER_LEVEL = "per level, coarse to fine. The last is at full resolution."


@dataclass(frozen=True)
class SymmetricSettings:
    iterations: tuple[int, ...] = option((40, 30, 10), f"Iterations {_PER_LEVEL}", minimum=0, maximum=1000)
    force_sigma: float = option(
        1.0, "Smoothing of each step, in field nodes. Nodes are two voxels apart.", minimum=0.3, maximum=10
    )
    field_sigma: float = option(
        0.5, "Smoothing of both fields after each step, in field nodes. More is stiffer.", minimum=0, maximum=10
    )
    second_channel_weight: float = option(
        1.0, "How much a second channel counts beside the first. With 0 it is not used.", minimum=0, maximum=100
    )


@dataclass(frozen=True)
class DemonsSettings:
    iterations: tuple[int, ...] = option((60, 40, 15), f"Iterations {_PER_LEVEL}", minimum=0, maximum=1000)
    sigma_voxels: float = option(
        1.0, "Smoothing of the field after each step. More is stiffer.", minimum=0.5, maximum=10
    )


@dataclass(frozen=True)
class LocalAffineSettings:
    iterations: tuple[int, ...] = option((6, 6, 4, 0), f"Iterations {_PER_LEVEL}", minimum=0, maximum=100)
    smoothness: float = option(
        1.0, "How firmly each neighbourhood's affine map is tied to those around it.", minimum=0.01, maximum=1000
    )


@dataclass(frozen=True)
class GraphSettings:
    intensity_weight: float = option(
        0.8, "The share of intensity difference in an edge's cost. The rest is harmonic energy.", minimum=0, maximum=1
    )


@dataclass(frozen=True)
class BestTemplateSettings:
    bins: int = option(32, "Intensity bins of the normalised mutual information.", minimum=4, maximum=256)
