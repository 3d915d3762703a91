"""Scalar and label map volume nodes."""

from __future__ import annotations

import slicer
import vtk

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap, Scan, Volume
from MultiAtlasSegLib.io.label_maps import whole_labels
from MultiAtlasSegLib.io.scans import repaired_intensities
from MultiAtlasSegSlicer.nodes.geometry import Placement, fill_image, image_grid, image_voxels, vtk_matrix


def volume_fault(node: slicer.vtkMRMLScalarVolumeNode) -> str | None:
    """Say why a node cannot be used as a 3D volume, if so."""
    image = node.GetImageData() if node.IsA("vtkMRMLVolumeNode") else None
    if image is None or image.GetPointData().GetScalars() is None or not image.GetNumberOfPoints():
        return f"'{node.GetName()}' holds no image. Select a loaded volume."
    if image.GetNumberOfScalarComponents() > 1:
        return f"'{node.GetName()}' has several values a voxel. Convert it with the Vector to Scalar Volume module."
    if min(image.GetDimensions()) < 2:
        return f"'{node.GetName()}' is a single slice. Select a 3D volume."
    return None


def volume_grid(node: slicer.vtkMRMLScalarVolumeNode) -> Grid:
    """Return a node's grid in its own coordinates, before any parent transform."""
    if fault := volume_fault(node):
        raise InputError(fault)
    index2ras = vtk.vtkMatrix4x4()
    node.GetIJKToRASMatrix(index2ras)
    return image_grid(node.GetImageData(), index2ras)


def volume_placement(node: slicer.vtkMRMLScalarVolumeNode) -> Placement:
    return Placement.under(node.GetParentTransformNode(), volume_grid(node))


def node_scan(node: slicer.vtkMRMLScalarVolumeNode) -> Scan:
    """Return a node's intensities, in its own coordinates."""
    grid = volume_grid(node)
    return Scan(repaired_intensities(image_voxels(node.GetImageData()), source=f"'{node.GetName()}'"), grid)


def node_labels(node: slicer.vtkMRMLScalarVolumeNode) -> LabelMap:
    """Return a node's values as label ids, in its own coordinates."""
    grid = volume_grid(node)
    return LabelMap(whole_labels(image_voxels(node.GetImageData()), source=f"'{node.GetName()}'"), grid)


def fill_volume(node: slicer.vtkMRMLScalarVolumeNode, volume: Volume) -> None:
    node.SetIJKToRASMatrix(vtk_matrix(volume.grid.index2world))
    node.SetAndObserveImageData(fill_image(vtk.vtkImageData(), volume.voxels))
    node.CreateDefaultDisplayNodes()


def add_volume(name: str, scan: Scan) -> slicer.vtkMRMLScalarVolumeNode:
    node = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLScalarVolumeNode", slicer.mrmlScene.GenerateUniqueName(name))
    fill_volume(node, scan)
    return node
