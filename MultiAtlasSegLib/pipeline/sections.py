"""The sections of the settings: those of the fixed steps, and those that the registry gives."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, make_dataclass
from typing import Any

from MultiAtlasSegLib.core.options import Options, option
from MultiAtlasSegLib.methods.registry import STAGES, Stage
from MultiAtlasSegLib.preprocessing.options import ContrastOptions, PreparationOptions, RegionOptions, TissueOptions


@dataclass(frozen=True)
class OutputOptions(Options):
    section = "output"

    report: bool = option(True, "Write report.html.")
    transforms: bool = option(False, "Write each atlas's transform, in a format that Slicer and ITK load.")
    warped_atlases: bool = option(False, "Write each atlas's image and labels on the scan's grid.")
    dicom_seg: bool = option(False, "For a DICOM scan, write labels.seg.dcm, a DICOM SEG that names the patient.")
    probabilities: str = option(
        "", "Write an image of probabilities for these structures: names or ids between semicolons, or all."
    )


def _stage_sections(name: str, stage: Stage) -> Iterator[tuple[str, type[Any]]]:
    """Yield a stage's section, with its `method` and the options that methods put there; then the methods' own."""
    members: list[Any] = [("method", str, option(stage.default, stage.help, choices=stage.choices))]
    for method in (method for method in stage.methods if method.section == name):
        members += [(f.name, f.type, field(default=f.default, metadata=f.metadata)) for f in fields(method)]
    yield name, make_dataclass(f"{name.title()}Options", members, frozen=True)
    yield from ((method.section, method) for method in stage.methods if method.section not in ("", name))


SECTIONS: dict[str, type[Any]] = {
    **{kind.section: kind for kind in (PreparationOptions, TissueOptions, RegionOptions, ContrastOptions)},
    **{section: kind for name, stage in STAGES.items() for section, kind in _stage_sections(name, stage)},
    OutputOptions.section: OutputOptions,
}
