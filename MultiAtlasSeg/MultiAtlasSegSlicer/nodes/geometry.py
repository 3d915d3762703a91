"""Where a node's voxels lie: in its own coordinates, and in the world once its parent transforms have acted."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import slicer
import vtk
from vtk.util import numpy_support

from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap, Volume

AnyVolume = TypeVar("AnyVolume", bound=Volume)
Point = tuple[float, float, float]

_LARGEST_SHEAR = 1e-4  # the cosine between two axes that still count as perpendicular
_LARGEST_ROUNDING_MM = 0.01  # NIfTI stores a grid in single precision
_SAMPLES_PER_AXIS = 9


def matrix_array(matrix: vtk.vtkMatrix4x4) -> np.ndarray:
    return np.array([[matrix.GetElement(row, column) for column in range(4)] for row in range(4)])


def vtk_matrix(array: np.ndarray) -> vtk.vtkMatrix4x4:
    matrix = vtk.vtkMatrix4x4()
    matrix.DeepCopy(array.ravel().tolist())
    return matrix


def image_grid(image: vtk.vtkImageData, index2world: vtk.vtkMatrix4x4) -> Grid:
    """Return an image's grid. VTK's indices start at the extent's corner, which need not be zero."""
    shift = np.eye(4)
    shift[:3, 3] = image.GetExtent()[::2]
    return Grid(image.GetDimensions(), matrix_array(index2world) @ shift)


def image_voxels(image: vtk.vtkImageData) -> np.ndarray:
    """Return a view of a scalar image, indexed `[i, j, k]`."""
    return numpy_support.vtk_to_numpy(image.GetPointData().GetScalars()).reshape(image.GetDimensions()[::-1]).T


def fill_image(image: vtk.vtkImageData, voxels: np.ndarray) -> vtk.vtkImageData:
    image.SetDimensions(*voxels.shape)
    image.GetPointData().SetScalars(numpy_support.numpy_to_vtk(voxels.T.ravel(), deep=True))
    return image


def transform_between(
    source: slicer.vtkMRMLTransformNode | None, target: slicer.vtkMRMLTransformNode | None
) -> vtk.vtkGeneralTransform:
    """Return the map from the coordinates under one transform node to those under another. None is the world."""
    transform = vtk.vtkGeneralTransform()
    slicer.vtkMRMLTransformNode.GetTransformBetweenNodes(source, target, transform)
    return transform


def same_voxels(first: Grid, second: Grid) -> bool:
    """Tell whether two grids have the same voxels, in whatever order."""
    return first.canonical().matches(second.canonical(), tolerance_mm=_LARGEST_ROUNDING_MM)


def centre_views(point: Point) -> None:
    slicer.vtkMRMLSliceNode.JumpAllSlices(slicer.mrmlScene, *point, slicer.vtkMRMLSliceNode.CenteredJumpSlice)


def resample(volume: AnyVolume, grid: Grid, grid_to_volume: vtk.vtkAbstractTransform) -> AnyVolume:
    """Return a volume on another grid, with zeros outside it. Labels take the nearest voxel's value."""
    chain = vtk.vtkGeneralTransform()
    chain.PostMultiply()
    chain.Concatenate(vtk_matrix(grid.index2world))
    chain.Concatenate(grid_to_volume)
    chain.Concatenate(vtk_matrix(volume.grid.world2index))
    linear = vtk.vtkTransform()
    reslice = vtk.vtkImageReslice()
    reslice.SetInputData(fill_image(vtk.vtkImageData(), volume.voxels))
    reslice.SetResliceTransform(
        linear if slicer.vtkMRMLTransformNode.IsGeneralTransformLinear(chain, linear) else chain
    )
    reslice.SetOutputOrigin(0, 0, 0)
    reslice.SetOutputSpacing(1, 1, 1)
    reslice.SetOutputExtent(*(bound for size in grid.shape for bound in (0, size - 1)))
    if not isinstance(volume, LabelMap):
        reslice.SetInterpolationModeToLinear()
    reslice.Update()
    return replace(volume, voxels=image_voxels(reslice.GetOutput()).copy(order="K"), grid=grid)


@dataclass(frozen=True)
class Placement:
    """A node's own grid, and the grid on which the library sees it. It is a snapshot: the node may move or go.

    Under a transform that keeps the axes perpendicular, both grids hold the same voxels and `own_to_world` is None.
    Under any other, values are resampled on their way to the library and back.
    """

    own: Grid
    world: Grid
    transform_id: str | None = None
    own_to_world: vtk.vtkAbstractTransform | None = None

    @classmethod
    def under(cls, parent: slicer.vtkMRMLTransformNode | None, own: Grid) -> Placement:
        if parent is None:
            return cls(own, own)
        if parent.IsTransformToWorldLinear():
            matrix = vtk.vtkMatrix4x4()
            parent.GetMatrixTransformToWorld(matrix)
            world = Grid(own.shape, matrix_array(matrix) @ own.index2world)
            axes = world.index2world[:3, :3] / world.spacing_mm
            if np.abs(axes.T @ axes - np.eye(3)).max() <= _LARGEST_SHEAR:
                return cls(own, world, parent.GetID())
        own_to_world = vtk.vtkGeneralTransform()
        slicer.vtkMRMLTransformNode.DeepCopyTransform(own_to_world, transform_between(parent, None))
        return cls(own, _grid_around(own, own_to_world), parent.GetID(), own_to_world)

    @classmethod
    def right_handed(cls, world: Grid) -> Placement:
        """Place a file's voxels on canonical axes. On a left-handed grid, Slicer turns surfaces inside out."""
        return cls(world.canonical(), world, own_to_world=vtk.vtkTransform())

    def to_world(self, volume: AnyVolume) -> AnyVolume:
        if self.own_to_world is None:
            return replace(volume, grid=self.world)
        return resample(volume, self.world, self.own_to_world.GetInverse())

    def from_world(self, volume: AnyVolume) -> AnyVolume:
        """Bring back a volume that the library wrote, to the own grid. A part of the `world` grid stays a part."""
        if self.own_to_world is None:
            return replace(volume, grid=self.own_grid(volume.grid))
        return resample(volume, self.own, self.own_to_world)

    def own_grid(self, grid: Grid) -> Grid:
        """Return a grid of the world in the own coordinates, where nothing is resampled."""
        if grid.matches(self.world, tolerance_mm=_LARGEST_ROUNDING_MM):
            return self.own
        return Grid(grid.shape, self.own.index2world @ self.world.world2index @ grid.index2world)

    def point_from_world(self, point: Sequence[float]) -> list[float]:
        if self.own_to_world is None:
            return list((self.own.index2world @ self.world.world2index @ [*point, 1])[:3].tolist())
        return list(self.own_to_world.GetInverse().TransformDoublePoint(*point))

    def adopt(self, node: slicer.vtkMRMLTransformableNode) -> None:
        """Put a node under the same transform."""
        exists = self.transform_id and slicer.mrmlScene.GetNodeByID(self.transform_id)
        node.SetAndObserveTransformNodeID(self.transform_id if exists else None)


def _grid_around(own: Grid, own_to_world: vtk.vtkAbstractTransform) -> Grid:
    """Return a grid with perpendicular axes that covers a deformed grid, and follows its mean axes and voxel size."""
    indices = np.array(list(itertools.product(*(np.linspace(0, size - 1, _SAMPLES_PER_AXIS) for size in own.shape))))
    points = np.array([own_to_world.TransformDoublePoint(*point) for point in own.to_world(indices)])
    fitted = np.linalg.lstsq(indices - indices.mean(axis=0), points - points.mean(axis=0), rcond=None)[0].T
    spacing_mm = np.linalg.norm(fitted, axis=0)
    left, _, right = np.linalg.svd(fitted / spacing_mm)
    index2world = np.eye(4)
    index2world[:3, :3] = left @ right * spacing_mm
    reached = points @ np.linalg.inv(index2world[:3, :3]).T
    index2world[:3, 3] = index2world[:3, :3] @ reached.min(axis=0)
    return Grid(np.ceil(np.ptp(reached, axis=0) - 1e-3).astype(int) + 1, index2world)
