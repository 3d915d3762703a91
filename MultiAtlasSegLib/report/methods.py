"""A methods paragraph, written from what a run really did."""

import re
from collections.abc import Mapping
from typing import Any

from MultiAtlasSegLib.core.citations import Citation, Description
from MultiAtlasSegLib.measures import intracranial
from MultiAtlasSegLib.measures.totals import INTRACRANIAL
from MultiAtlasSegLib.methods.registry import STAGES
from MultiAtlasSegLib.preprocessing.options import DESCRIPTIONS
from MultiAtlasSegLib.report.cells import counted
from MultiAtlasSegLib.report.page import Html, findings_list, section, tag

_REUTER = Citation(
    "reuter",
    "Reuter et al. 2012",
    "Reuter M, Schmansky NJ, Rosas HD, Fischl B. Within-subject template estimation for unbiased longitudinal image "
    "analysis. NeuroImage 61:1402-1418, 2012.",
)
_LONGITUDINAL = Description(
    "Where a person had several scans, these steps labelled an unbiased template of them [reuter]. Its label "
    "probabilities were warped to each scan by a groupwise registration in which each structure could change its "
    "volume, and soft volumes were the template's, weighted by that registration's Jacobian determinant.",
    (_REUTER,),
)


def methods_section(
    record: Mapping[str, Any], *, heading: str = "Methods", caveat: str | None = None, one_scan: bool = True
) -> Html:
    text, references = methods_paragraph(record, one_scan=one_scan)
    return section(
        re.sub(r"\W+", "-", heading.lower()),
        heading,
        findings_list([("note", caveat)]) if caveat else None,
        tag("p", text, class_="methods"),
        tag("ul", *(tag("li", reference) for reference in references), class_="references"),
    )


def methods_paragraph(record: Mapping[str, Any], *, one_scan: bool = True) -> tuple[str, list[str]]:
    """Return the paragraph and its references. Where it stands for many scans, it leaves out what is this one's own."""
    methods = record["methods"]
    descriptions = [
        _description(step, record) for step in dict.fromkeys([*DESCRIPTIONS, *STAGES, *methods]) if step in methods
    ]
    citations = {citation.key: citation for each in descriptions for citation in each.citations}
    text = " ".join(each.text for each in descriptions)
    text = re.sub(r"\[([\w ]+)\]", lambda found: f"({'; '.join(citations[k].short for k in found[1].split())})", text)
    text = re.sub(r"\{(\w+)\}", lambda found: _filling(found[1], record, one_scan), text).replace(") (", "; ")
    opening = (
        f"Structures were labelled with MultiAtlasSeg {record['versions']['multiatlasseg']}, starting from its recipe "
        f"\N{LEFT DOUBLE QUOTATION MARK}{record['recipe']}\N{RIGHT DOUBLE QUOTATION MARK}. "
    )
    if "second_channel" in record["inputs"]:
        opening += "A second channel was given with the scan. "
    if any(row.get("soft_volume_mm3") is not None for row in record.get("structures", ())):
        text += " Soft volumes are sums of label probabilities."
    return opening + text, sorted(citation.full for citation in citations.values())


def _description(step: str, record: Mapping[str, Any]) -> Description:
    name = record["methods"][step]
    if (step, name) == (INTRACRANIAL, intracranial.METHOD):
        return intracranial.DESCRIPTION
    if step in STAGES and (method := STAGES[step].find(name)):
        settings, details = (record.get(part, {}).get(method.section, {}) for part in ("settings", "details"))
        return Description(method.describe(settings, details), method.citations)
    if step == "longitudinal":
        return _LONGITUDINAL
    return DESCRIPTIONS.get(step, {}).get(name) or Description(f"The {step.replace('_', ' ')} was: {name}.")


def _filling(name: str, record: Mapping[str, Any], one_scan: bool) -> str:
    if name == "atlases":
        mirrored = sum(bool(atlas["mirrored"]) for atlas in record["atlases"])
        if not one_scan:
            return "the atlases (some mirrored left to right)" if mirrored else "the atlases"
        text = counted(len(record["atlases"]), "atlas", "atlases")
        return f"{text} ({mirrored} of them mirrored left to right)" if mirrored else text
    values = [
        f"{key.replace('_', ' ')} = {'/'.join(map(str, value)) if isinstance(value, list | tuple) else value}"
        for key, value in record["settings"].get(name, {}).items()
        if not isinstance(value, bool | str)
    ]
    return f" ({', '.join(values)})" if values else ""
