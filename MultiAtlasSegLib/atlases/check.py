"""Look for the faults in a library that would spoil results without stopping a run."""

import hashlib
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from MultiAtlasSegLib.atlases.layout import INITIAL, SECOND_CHANNEL, TABLE_NAME
from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.atlases.naming import generic_name
from MultiAtlasSegLib.atlases.stored import StoredAtlas
from MultiAtlasSegLib.atlases.summary import AtlasSummary
from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.errors import InputError, first_names
from MultiAtlasSegLib.core.grid import bounding_box
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.kernels.backend import Backend

Severity = Literal["error", "warning", "note"]

_FEWEST_FOR_MEDIAN = 3
_VOLUME_FACTOR, _SMALLEST_COMPARED_VOXELS = 5.0, 200
_EDGE_OFFSET_VOXELS, _EDGE_SAMPLES = 2, 100_000
_LEAST_EDGE_GAIN = 0.03
_POOR_FIT_MADS, _POOR_FIT_SHARES = 6.0, (0.25, 0.5)
_FOREGROUND_LEVEL, _FOREGROUND_FACTOR, _MOST_COMPARED_FOREGROUND = 0.2, 1.5, 5.0
_DARKEST_SHARE = 0.02


@dataclass(frozen=True)
class Finding:
    """An `error` stops every run that uses its atlases; a `warning` can spoil results; a `note` is worth knowing."""

    severity: Severity
    atlases: tuple[str, ...]
    text: str


@dataclass(frozen=True)
class LibraryCheck:
    """`ids` are the atlases that can be used, and `table` their labels. The findings come worst first."""

    ids: tuple[str, ...]
    table: LabelTable
    findings: tuple[Finding, ...]


@dataclass(frozen=True)
class _Measures:
    image_hash: str
    labels_hash: str
    edge_gain: float
    foreground_per_label: float


def check_library(
    path_or_name: str | os.PathLike[str], *, backend: Backend | None = None, progress: Progress | None = None
) -> LibraryCheck:
    """Read every atlas, and go on past the broken ones. Only files that cannot be paired raise `InputError`."""
    backend, progress = backend or Backend(), progress or Progress()
    library = AtlasLibrary(path_or_name)

    def refusal(name: str) -> Finding | None:
        try:
            StoredAtlas(library.atlas_files(name)).facts(progress)
        except InputError as error:
            return Finding("error", (name,), str(error))
        return None

    findings = [found for found in backend.map(refusal, library.ids, progress.part(0, 0.8, "Reading atlases")) if found]
    if len(findings) == len(library):
        return LibraryCheck((), LabelTable(()), tuple(findings))
    library = library.subset(exclude=[finding.atlases[0] for finding in findings])
    findings += [Finding("warning", atlases, text) for atlases, text in library.doubts()]

    summaries = {name: library.summary(name) for name in library.ids}
    comparing = progress.part(0.8, 1, "Comparing atlases")
    measured = backend.map(lambda name: _measure(library.load(name, progress)), library.ids, comparing)
    measures = dict(zip(library.ids, measured, strict=True))
    findings += [
        *_duplicates(measures),
        *_poor_fits(measures),
        *_unlike_extents(measures),
        *_odd_volumes(summaries, library.table),
        *_partial_extras(library),
        *(Finding("note", *assumption) for assumption in library.tracing(backend, progress).assumptions()),
        *_unnamed_labels(library),
    ]
    findings.sort(key=lambda finding: ("error", "warning", "note").index(finding.severity))
    return LibraryCheck(library.ids, library.table, tuple(findings))


def edge_gain(atlas: Atlas) -> float:
    """Return how much stronger the image's edges are on the labels' borders than just beside them, as a share.

    Labels drawn on this image score well above 0. Shifted labels, and another subject's, score about 0 or less.
    """
    box = bounding_box(atlas.labels.voxels != 0, margin=_EDGE_OFFSET_VOXELS + 1)
    on_border = beside = 0.0
    for axis in range(3):
        labels, image = (np.moveaxis(volume.voxels[box], axis, 0) for volume in (atlas.labels, atlas.image))
        along, *across = (part[:: len(part) // _EDGE_SAMPLES + 1] for part in np.nonzero(labels[1:] != labels[:-1]))
        steps = []
        for offset in (0, -_EDGE_OFFSET_VOXELS, _EDGE_OFFSET_VOXELS):
            first = np.clip(along + offset, 0, len(image) - 2)
            steps.append(float(np.abs(image[(first + 1, *across)] - image[(first, *across)]).sum(dtype=np.float64)))
        on_border += steps[0]
        beside += (steps[1] + steps[2]) / 2
    return on_border / beside - 1 if beside else float(on_border > 0)


def _measure(atlas: Atlas) -> _Measures:
    image, labelled = atlas.image.voxels, atlas.labels.voxels != 0
    darkest = np.quantile(image[::2, ::2, ::2], _DARKEST_SHARE)
    foreground = np.count_nonzero(image > darkest + _FOREGROUND_LEVEL * (np.median(image[labelled]) - darkest))
    return _Measures(
        hashlib.sha256(image.data).hexdigest(),
        hashlib.sha256(np.ascontiguousarray(atlas.labels.voxels[bounding_box(labelled)]).data).hexdigest(),
        edge_gain(atlas),
        foreground / np.count_nonzero(labelled),
    )


def _duplicates(measures: Mapping[str, _Measures]) -> Iterator[Finding]:
    by_image, by_labels = defaultdict(list), defaultdict(list)
    for name, measure in measures.items():
        by_image[measure.image_hash].append(name)
        by_labels[measure.labels_hash].append(name)
    for names in by_image.values():
        if len(names) > 1:
            text = "have the same image. It votes more than once and flatters validation: keep one"
            yield Finding("warning", tuple(names), f"atlases {first_names(names)} {text}.")
    for names in by_labels.values():
        if len({measures[name].image_hash for name in names}) > 1:
            text = "have the same labels on different images. Check that each has its own label file"
            yield Finding("warning", tuple(names), f"atlases {first_names(names)} {text}.")


def _poor_fits(measures: Mapping[str, _Measures]) -> Iterator[Finding]:
    gains = np.array([measure.edge_gain for measure in measures.values()])
    outlying = np.median(gains) - _POOR_FIT_MADS * np.median(np.abs(gains - np.median(gains)))
    # The spread says little in a small library, so the bar is held between two shares of a good atlas's gain.
    bar = max(_LEAST_EDGE_GAIN, np.clip(outlying, *np.multiply(_POOR_FIT_SHARES, np.quantile(gains, 0.75))))
    for name, measure in measures.items():
        if measure.edge_gain < bar:
            yield Finding(
                "warning",
                (name,),
                f"the labels of atlas {name} do not fit its image: their borders miss its edges. "
                "Overlay them: they may be shifted, mirrored or another subject's.",
            )


def _unlike_extents(measures: Mapping[str, _Measures]) -> Iterator[Finding]:
    if len(measures) < _FEWEST_FOR_MEDIAN:
        return
    usual = np.median([measure.foreground_per_label for measure in measures.values()])
    if (
        not 0 < usual <= _MOST_COMPARED_FOREGROUND
    ):  # a few structures in a large image say nothing of what else it shows
        return
    for name, measure in measures.items():
        if not 1 / _FOREGROUND_FACTOR < measure.foreground_per_label / usual < _FOREGROUND_FACTOR:
            amount = "more" if measure.foreground_per_label > usual else "less"
            yield Finding(
                "warning",
                (name,),
                f"atlas {name} shows far {amount} unlabelled tissue than the others. "
                "Either all atlases should have a skull, or none; and all should be labelled to the same extent.",
            )


def _odd_volumes(summaries: Mapping[str, AtlasSummary], table: LabelTable) -> Iterator[Finding]:
    if len(summaries) < _FEWEST_FOR_MEDIAN:
        return
    usual = np.median([summary.volumes_mm3 for summary in summaries.values()], axis=0)
    for name, summary in summaries.items():
        compared = (summary.volumes_mm3 > 0) & (usual >= _SMALLEST_COMPARED_VOXELS * summary.grid.voxel_volume_mm3)
        ratios = np.divide(summary.volumes_mm3, usual, out=np.ones(len(usual)), where=compared)
        odd = [int(code) for code in np.flatnonzero(np.abs(np.log(ratios)) > np.log(_VOLUME_FACTOR)) if code]
        if odd:
            sizes = first_names(f"{table.by_code(code).name} ({ratios[code]:.2g} times)" for code in odd)
            yield Finding("note", (name,), f"atlas {name} has volumes far from the library's median: {sizes}.")


def _partial_extras(library: AtlasLibrary) -> Iterator[Finding]:
    for folder in (SECOND_CHANNEL, INITIAL):
        lacking = tuple(name for name in library.ids if folder not in library.atlas_files(name).by_folder)
        if 0 < len(lacking) < len(library):
            text = f"{folder}/ has no file for {first_names(lacking)}. It is used only when every atlas has one."
            yield Finding("warning", lacking, text)


def _unnamed_labels(library: AtlasLibrary) -> Iterator[Finding]:
    unnamed = [str(label.id) for label in library.table if label.name == generic_name(label.id)]
    if unnamed:
        table_file = library.table_file or library.folder / TABLE_NAME
        yield Finding("note", (), f"some labels have no name: {first_names(unnamed)}. Name them in {table_file}.")
