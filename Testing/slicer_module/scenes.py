"""Making nodes and reading them back with Slicer's own code, independently of the module's."""

import nibabel
import numpy as np
import slicer
import vtk


def volume_node(voxels, index2world, name="Scan", kind="vtkMRMLScalarVolumeNode"):
    """`voxels` is indexed [i, j, k]."""
    node = slicer.mrmlScene.AddNewNodeByClass(kind, name)
    node.SetIJKToRASMatrix(slicer.util.vtkMatrixFromArray(np.array(index2world)))
    slicer.util.updateVolumeFromArray(node, voxels.T)
    return node


def load_volume(path, name="Scan", kind="vtkMRMLScalarVolumeNode"):
    node = slicer.mrmlScene.AddNewNodeByClass(kind, name)
    storage = slicer.vtkMRMLVolumeArchetypeStorageNode()
    storage.SetFileName(str(path))
    storage.SetSingleFile(True)
    assert storage.ReadData(node)
    return node


def index2ras(node):
    matrix = vtk.vtkMatrix4x4()
    node.GetIJKToRASMatrix(matrix)
    return slicer.util.arrayFromVTKMatrix(matrix)


def linear_transform(matrix):
    node = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLLinearTransformNode")
    node.SetMatrixTransformToParent(slicer.util.vtkMatrixFromArray(np.array(matrix, float)))
    return node


def bending_transform(scale_mm, shift_mm):
    """A thin-plate spline that holds a cube's corners and moves its centre."""
    source, target = vtk.vtkPoints(), vtk.vtkPoints()
    for corner in np.ndindex(2, 2, 2):
        for points in (source, target):
            points.InsertNextPoint((2 * np.array(corner) - 1) * scale_mm)
    source.InsertNextPoint(0, 0, 0)
    target.InsertNextPoint(shift_mm)
    spline = vtk.vtkThinPlateSplineTransform()
    spline.SetBasisToR()
    spline.SetSourceLandmarks(source)
    spline.SetTargetLandmarks(target)
    node = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLTransformNode")
    node.SetAndObserveTransformToParent(spline)
    return node


def segments(node):
    segmentation = node.GetSegmentation()
    return [segmentation.GetNthSegment(place) for place in range(segmentation.GetNumberOfSegments())]


def exported(node, reference, ids=None):
    """Return a segmentation on a volume's grid, indexed [i, j, k], with `ids` or else each segment's label value."""
    labels = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLLabelMapVolumeNode")
    segment_ids = node.GetSegmentation().GetSegmentIDs()
    assert slicer.vtkSlicerSegmentationsModuleLogic.ExportSegmentsToLabelmapNode(node, segment_ids, labels, reference)
    places = slicer.util.arrayFromVolume(labels).T.copy()
    slicer.mrmlScene.RemoveNode(labels)
    return np.array([0, *(ids or [segment.GetLabelValue() for segment in segments(node)])])[places]


def like(voxels, node, index2world):
    """Reorder voxels from a node's axes to these. Slicer reverses the slices of a left-handed volume as it loads it."""
    node2other = np.linalg.inv(index2world) @ index2ras(node)
    np.testing.assert_allclose(node2other, np.rint(node2other), atol=1e-3)
    return nibabel.orientations.apply_orientation(voxels, nibabel.orientations.io_orientation(np.rint(node2other)))


def painted(reference, masks, name="Painted"):
    """Return a segmentation as the Segment Editor leaves it: cropped, and in layers only where segments overlap."""
    node = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLSegmentationNode", name)
    node.CreateDefaultDisplayNodes()
    node.SetReferenceImageGeometryParameterFromVolumeNode(reference)
    node.SetAndObserveTransformNodeID(reference.GetTransformNodeID())
    logic = slicer.vtkSlicerSegmentationsModuleLogic
    for segment_name, mask in masks.items():
        labels = volume_node(mask.astype(np.uint8), index2ras(reference), "mask", "vtkMRMLLabelMapVolumeNode")
        labels.SetAndObserveTransformNodeID(reference.GetTransformNodeID())
        assert logic.ImportLabelmapToSegmentationNode(labels, node)
        segments(node)[-1].SetName(segment_name)
        slicer.mrmlScene.RemoveNode(labels)
    node.GetSegmentation().CollapseBinaryLabelmaps(False)
    return node


def erase(node, name, scan, slices=1):
    """Erase a segment's lowest slices. Return how many voxels are left."""
    segment_id = node.GetSegmentation().GetSegmentIdBySegmentName(name)
    inside = slicer.util.arrayFromSegmentBinaryLabelmap(node, segment_id, scan)
    inside[: np.flatnonzero(inside.any(axis=(1, 2)))[0] + slices] = 0
    slicer.util.updateSegmentBinaryLabelmapFromArray(inside, node, segment_id, scan)
    return np.count_nonzero(inside)


def save_and_reload(path):
    assert slicer.mrmlScene.WriteToMRB(str(path))
    slicer.mrmlScene.Clear()
    assert slicer.mrmlScene.ReadFromMRB(str(path), True)


def mean_dice(found, truth):
    ids = np.unique(truth[truth > 0])
    return np.mean([2 * ((found == n) & (truth == n)).sum() / ((found == n).sum() + (truth == n).sum()) for n in ids])


def snapshot():
    """Return what shows that a scene is unchanged: its nodes, and each segmentation's segments."""
    return {
        node.GetID(): [(segment.GetName(), segment.GetMTime()) for segment in segments(node)]
        if node.IsA("vtkMRMLSegmentationNode")
        else None
        for node in slicer.util.getNodesByClass("vtkMRMLStorableNode")
    }
