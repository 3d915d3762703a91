"""A methods paragraph, written from what a run really did."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from MultiAtlasSegLib.report.citations import CITATIONS
from MultiAtlasSegLib.report.page import Html, counted, findings_list, section, tag

# By stage, in the pipeline's order, then by the method in run.json. `[a b]` cites; `{name}` lists a section's settings.
SENTENCES = {
    "skull_stripping": {
        "mask": "The scan was limited to a given brain mask.",
        "tissue-classes": "The scan's skull was removed by template-guided tissue classification [autoseg].",
    },
    "atlas_stripping": {
        "labels": "The atlases were limited to the brain that their labels outline.",
        "tissue-classes": "The atlases' skulls were removed by template-guided tissue classification [autoseg].",
    },
    "bias_correction": {"n4": "The bias field was corrected with N4 [n4]."},
    "tissues": {
        "em": "Tissues were classified by atlas-moderated expectation-maximisation [leemput autoseg]{tissues}.",
    },
    "common_space": {"rigid": "The scan was aligned rigidly with a template, and labelled in that space."},
    "contrast": {"synthesis": "Atlas intensities were mapped to the scan's contrast before registration."},
    "registration": {
        "affine": "The atlases were registered to the scan by affine transforms alone.",
        "local-correlation": "The atlases were aligned affinely, then deformed by greedy ascent on local normalised "
        "correlation{local_correlation}.",
        "symmetric": "The atlases were aligned affinely, then deformed by symmetric diffeomorphic registration with "
        "local cross-correlation [avants]{symmetric}.",
        "demons": "The atlases were aligned affinely, matched in histogram, and deformed by demons [thirion]{demons}.",
        "local-affine-demons": "The atlases were aligned affinely, deformed by local affine registration with local "
        "brightness and contrast [periaswamy]{local_affine}, and refined by demons [thirion lin]{demons}.",
        "lddmm": "The atlases were aligned affinely, then deformed in a box around the structures by large deformation "
        "diffeomorphic metric mapping [beg khan]{lddmm}.",
    },
    "selection": {
        "all": "No atlas was left out.",
        "ranked": "Only the atlases most similar to the scan were used, {count} at most [aljabar].",
        "graph": "The atlases were clustered by their shortest paths to the scan, in a graph of intensity differences "
        "and harmonic energies, and one of each cluster was kept [autoseg]{graph}.",
    },
    "fusion": {
        "majority": "The labels of {atlases} were fused by majority vote.",
        "weighted": "The labels of {atlases} were fused by a vote weighted by each atlas's fit.",
        "staple": "The labels of {atlases} were fused with STAPLE [staple].",
        "joint": "The labels of {atlases} were combined by joint label fusion [joint]{joint}.",
        "generative": "The labels of {atlases} were fused with a generative model of the scan's own intensities "
        "[iglesias]{generative}.",
        "best-template": "Each structure was taken from the best of {atlases}, by local normalised mutual information "
        "[wu]{best_template}.",
    },
    "correction": {
        "learned": "Labels at boundaries were then corrected by a small neural network, trained on the errors of the "
        "same method when atlases were labelled from the others [corrector].",
    },
}
_CLOSE_CALL_SETTINGS = ("smoothing_voxels", "size_exponent")
_GENERATIVE_DEPARTURES = {
    "marginalize": "labels were marginalised during the fit",
    "border_mixtures": "each side of each border had its own Gaussian mixture",
}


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
    cited: set[str] = set()

    def cite(found: re.Match[str]) -> str:
        cited.update(found[1].split())
        return "(" + "; ".join(CITATIONS[key].short for key in found[1].split()) + ")"

    sentences = [
        f"Structures were labelled with MultiAtlasSeg {record['versions']['multiatlasseg']}, starting from its recipe "
        f"\N{LEFT DOUBLE QUOTATION MARK}{record['recipe']}\N{RIGHT DOUBLE QUOTATION MARK}."
    ]
    if "second_channel" in record["inputs"]:
        sentences.append("A second channel was given with the scan.")
    for stage in dict.fromkeys([*SENTENCES, *methods]):
        if methods.get(stage) in SENTENCES.get(stage, ()):
            with_citations = re.sub(r"\[([\w ]+)\]", cite, SENTENCES[stage][methods[stage]])
            filled = re.sub(r"\{(\w+)\}", lambda found: _filling(found[1], record, one_scan), with_citations)
            sentences.append(filled.replace(") (", "; "))
            if methods[stage] == "joint" and any(map(record["settings"].get("joint", {}).get, _CLOSE_CALL_SETTINGS)):
                sentences.append("Close votes were then settled by their neighbourhood and the structures' sizes.")
            if methods[stage] == "generative":
                sentences += _generative_sentences(record["settings"].get("generative", {}))
            if methods[stage] == "lddmm":
                sentences += _lddmm_sentences(record.get("details", {}).get("lddmm", {}))
        elif stage in methods:
            sentences.append(f"The {stage.replace('_', ' ')} was: {methods[stage]}.")
    return " ".join(sentences), sorted(CITATIONS[key].full for key in cited)


def _generative_sentences(settings: Mapping[str, Any]) -> list[str]:
    departures = [words for key, words in _GENERATIVE_DEPARTURES.items() if settings.get(key)]
    return [f"Unlike in that paper, {' and '.join(departures)}."] if departures else []


def _lddmm_sentences(details: Mapping[str, Any]) -> list[str]:
    sentences = []
    if source := details.get("initial_labels"):
        origin = (
            "a given initial segmentation" if source == "given" else f"an initial segmentation by the recipe {source}"
        )
        weighting = ", weighted by its segmentation confidence map" if details.get("confidence_maps") else ""
        sentences.append(f"Each structure of {origin} was a further channel{weighting}.")
    if details.get("atlas_correction"):
        sentences.append("Each atlas's labels were first corrected by registration to the other atlases.")
    return sentences


def _filling(name: str, record: Mapping[str, Any], one_scan: bool) -> str:
    if name == "count":
        return str(record["settings"]["selection"]["count"])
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
