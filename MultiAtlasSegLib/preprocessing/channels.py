"""Changes to both channels of a subject."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from MultiAtlasSegLib.context import Subject
from MultiAtlasSegLib.core.grid import bounding_box
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.imaging.foreground import normalized

_MARGIN_MM = 8.0
_DARKEST = np.float32(1e-4)


def channels_of(subject: Subject) -> list[Scan]:
    return [subject.scan, *([subject.second_channel] if subject.second_channel else [])]


def normalized_subject(subject: Subject) -> Subject:
    return _with_channels(subject, [normalized(channel) for channel in channels_of(subject)])


def within(subject: Subject, mask: LabelMap) -> Subject:
    """Return a normalised subject cropped to a mask on its grid, and blank outside it."""
    box = bounding_box(mask.voxels, margin=np.ceil(_MARGIN_MM / mask.grid.spacing_mm))
    if box is None:
        return subject
    subject, inside = replace(subject, mask=mask).cropped(box), mask.voxels[box] != 0
    return _with_channels(subject, [masked(channel, inside) for channel in channels_of(subject)])


def masked(scan: Scan, inside: np.ndarray) -> Scan:
    """Blank a normalised scan outside a mask. The darkest voxels inside stay apart from the blank."""
    return scan.with_voxels(np.maximum(scan.voxels, _DARKEST) * inside)


def divided(subject: Subject, biases: Sequence[Scan]) -> Subject:
    """Return the subject without the biases of its first channels."""
    channels = channels_of(subject)
    for number, bias in enumerate(biases):
        channels[number] = channels[number].with_voxels(channels[number].voxels / bias.voxels)
    return _with_channels(subject, channels)


def _with_channels(subject: Subject, channels: Sequence[Scan]) -> Subject:
    return replace(subject, scan=channels[0], second_channel=channels[1] if len(channels) > 1 else None)
