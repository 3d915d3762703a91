"""The bias field by N4 (Tustison et al. 2010), with the parameters of Wang et al."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from MultiAtlasSegLib.context import Job, Subject
from MultiAtlasSegLib.core.grid import Grid, bounding_box
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.foreground import zero_level
from MultiAtlasSegLib.imaging.warping import resample_scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.preprocessing.channels import channels_of
from MultiAtlasSegLib.preprocessing.outline import tissue_mask

_ITERATIONS, _CONVERGED = (50, 40, 30), 1e-4
_SAMPLES = 22_000  # what a shrink factor of 4 leaves of an adult's brain at 1 mm
_DARKEST = 0.05  # of the median: the logarithms of darker voxels would stretch N4's histogram
_FEWEST_SAMPLES = 100
_ITK_THREADS = threading.Lock()


def n4_bias(scan: Scan, region: np.ndarray, *, backend: Backend, progress: Progress) -> Scan:
    """Return the factor by which a scan is too bright, judged from `region`, where its geometric mean is 1."""
    import SimpleITK as sitk

    flat = scan.with_voxels(np.ones(scan.grid.shape, np.float32))
    box = bounding_box(region)
    if box is None:
        return flat
    step_mm = (np.count_nonzero(region) * scan.grid.voxel_volume_mm3 / _SAMPLES) ** (1 / 3)
    strides = np.maximum(1, np.ceil(step_mm / scan.grid.spacing_mm - 0.25)).astype(int)
    sparse = tuple(slice(None, None, stride) for stride in strides)
    voxels, used = np.ascontiguousarray(scan.voxels[box][sparse]), region[box][sparse]
    used = used & (voxels > max(_DARKEST * float(np.median(scan.voxels[region])), 0))
    if min(voxels.shape) < 2 or np.count_nonzero(used) < _FEWEST_SAMPLES or np.ptp(voxels[used]) == 0:
        return flat

    image = sitk.GetImageFromArray(voxels)
    with _one_itk_thread():
        n4 = sitk.N4BiasFieldCorrectionImageFilter()
        n4.SetMaximumNumberOfIterations(_ITERATIONS)
        n4.SetConvergenceThreshold(_CONVERGED)
        n4.Execute(image, sitk.GetImageFromArray(used.astype(np.uint8)))
        log_bias = sitk.GetArrayFromImage(n4.GetLogBiasFieldAsImage(image))
    progress.check()
    grid = Grid(voxels.shape, scan.grid.cropped(box).index2world @ np.diag([*strides, 1]))
    return resample_scan(Scan(np.exp(log_bias - log_bias[used].mean()), grid), scan.grid, backend=backend)


@contextmanager
def _one_itk_thread() -> Iterator[None]:
    """N4's sums depend on the number of threads, and its inner filters take that from ITK's global setting alone."""
    import SimpleITK as sitk

    with _ITK_THREADS:
        before = sitk.ProcessObject.GetGlobalDefaultNumberOfThreads()
        sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
        try:
            yield
        finally:
            sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(before)


def n4_biases(subject: Subject, job: Job, progress: Progress) -> list[Scan]:
    """Return each channel's bias, judged within the mask, or within all tissue where there is none."""
    region = subject.mask.voxels != 0 if subject.mask else tissue_mask(subject.scan, job.backend)
    job.log.methods["bias_correction"] = "n4"
    channels = progress.each(channels_of(subject))
    return [n4_bias(channel, region, backend=job.backend, progress=progress) for channel in channels]


def bias_corrected(raw: Scan, biases: Sequence[Scan], mask: LabelMap | None, backend: Backend) -> Scan:
    """Return the scan, in its own units, without all the biases that were found in it. They lie on the mask's grid."""
    voxels = resample_scan(raw, biases[0].grid, backend=backend).voxels
    zero = np.float32(zero_level(raw))  # the biases are factors on what lies above it
    voxels = zero + (voxels - zero) / np.prod([bias.voxels for bias in biases], axis=0)
    return biases[0].with_voxels(voxels * (mask.voxels != 0) if mask else voxels)
