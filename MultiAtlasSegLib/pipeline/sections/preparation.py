"""The settings of what precedes registration."""

from __future__ import annotations

from dataclasses import dataclass

from MultiAtlasSegLib.core.options import option


@dataclass(frozen=True)
class PreparationSettings:
    skull_stripping: str = option(
        "auto",
        "auto strips the scan or the atlases where only that side has a skull. both strips each side that has one. "
        "always also strips a scan in which no skull was noticed.",
        choices=("auto", "both", "always", "never"),
    )
    bias_correction: bool = option(False, "Correct the scan's bias field with N4.")
    common_space: bool = option(False, "Align the scan rigidly with the template, and label it there.")
    save_common_space: bool = option(False, "Write the scan in the template's space, and the rigid transform.")
    template: str = option(
        "", "A stripped brain image, or a folder with one and its tissue maps. Empty: derive it from the library."
    )


@dataclass(frozen=True)
class TissueSettings:
    classify: bool = option(False, "Classify the brain into CSF, grey and white matter, and write their volumes.")
    bias_degree: int = option(4, "The degree of the bias field's polynomial. 0 fits none.", minimum=0, maximum=6)
    passes: int = option(2, "How often the template is deformed and the tissues are fitted.", minimum=1, maximum=5)
