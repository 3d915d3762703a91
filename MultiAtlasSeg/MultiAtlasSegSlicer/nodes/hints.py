"""What the user tells a run about the scan: where a lesion is, and where the labelled region lies."""

from __future__ import annotations

import numpy as np
import slicer

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegSlicer.nodes.segments import find_segment


def lesion_fault(
    lesion: slicer.vtkMRMLNode | None, segment: str | None, output: slicer.vtkMRMLNode | None
) -> str | None:
    """Say why a node, or one `segment` of it, cannot be the lesion, if so."""
    if lesion is None:
        return None
    if output is not None and lesion.GetID() == output.GetID():
        return f"The lesion lies in '{lesion.GetName()}', which the result would replace. Choose another output."
    if segment and not (lesion.IsA("vtkMRMLSegmentationNode") and find_segment(lesion, segment)):
        return f"'{lesion.GetName()}' has no segment '{segment}'. Choose the lesion's segment again."
    return None


def roi_fault(roi: slicer.vtkMRMLNode | None) -> str | None:
    """Say why a node cannot be the hint of a region, if so."""
    if roi is None:
        return None
    if not roi.IsA("vtkMRMLMarkupsROINode"):
        return f"'{roi.GetName()}' is no markup ROI. Give one, or none."
    if not roi.GetNumberOfDefinedControlPoints() or min(roi.GetSize()) <= 0:
        return f"'{roi.GetName()}' has no size yet. Draw it in a view, or select no region hint."
    return None


def roi_box(roi: slicer.vtkMRMLMarkupsROINode) -> list[float]:
    """Return the centre and the three sizes, in the world, of the upright box around a markup ROI."""
    if fault := roi_fault(roi):
        raise InputError(fault)
    bounds = np.zeros(6)
    roi.GetRASBounds(bounds)
    return [*((bounds[1::2] + bounds[::2]) / 2).tolist(), *(bounds[1::2] - bounds[::2]).tolist()]
