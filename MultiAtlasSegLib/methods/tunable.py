"""The settings that `atlases tune` may change, and the values that it tries."""

from dataclasses import fields
from typing import NamedTuple

from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.context import JobSettings
from MultiAtlasSegLib.methods.registry import chosen_methods


class Change(NamedTuple):
    """One setting, and another value for it."""

    key: str
    value: bool | int | float | tuple[int, ...]


# Where time is short, what comes first is tried. Fusions share their registrations, so they are quick to try.
VALUES: dict[str, tuple[bool | int | float | tuple[int, ...], ...]] = {
    "joint.smoothing_voxels": (1.5, 0.0),
    "local_correlation.field_sigma": (1.0, 0.25),
    "selection.count": (5, 10, 40),
    "joint.search_radius_voxels": (2, 0),
    "joint.beta": (1.0, 4.0),
    "local_correlation.force_sigma": (1.5, 0.4),
    "local_correlation.second_channel_weight": (0.0, 3.0),
    "local_correlation.iterations": ((30, 20, 12),),
    "selection.mirror": (False, True),
    "joint.alpha": (0.5, 0.01),
    "symmetric.field_sigma": (1.0, 0.25),
    "symmetric.force_sigma": (2.0, 0.6),
    "symmetric.second_channel_weight": (0.0, 3.0),
    "demons.sigma_voxels": (2.0, 0.7),
    "local_affine.smoothness": (3.0, 0.3),
    "lddmm.stiffness": (3.0, 0.3),
    "graph.intensity_weight": (0.5, 1.0),
    "generative.rho": (2.0, 8.0),
    "generative.beta": (1.5, 0.3),
    "generative.smoothing_voxels": (1.5, 0.0),
    "best_template.bins": (16, 64),
}


def changes_to_try(settings: JobSettings, library: AtlasLibrary) -> list[Change]:
    """Return the changes to the methods that these settings choose: every key's first value, then its second."""
    methods = chosen_methods(settings).in_use
    in_use = {f"{method.section}.{member.name}" for method in methods for member in fields(method)}
    keys = [key for key in VALUES if key in in_use and ("second_channel" not in key or library.has_second_channel)]
    others = {key: [value for value in VALUES[key] if value != settings[key]] for key in keys}
    ranked = [(rank, Change(key, value)) for key in keys for rank, value in enumerate(others[key])]
    return [change for _, change in sorted(ranked, key=lambda pair: pair[0])]
