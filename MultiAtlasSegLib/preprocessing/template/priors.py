"""The tissue classes of an atlas, from its label table where that has them, else from its own intensities."""

import numpy as np

from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.imaging.morphology import distance_mm

_BINS = 96
_ITERATIONS = 40
_PURE = 0.7  # a label with this share of one component is all of that tissue
_LARGEST_PURE = 0.5  # of the brain: a larger label, or unlabelled part, spans tissues even where one prevails
_SAMPLE_STEP = 2  # voxels, along each axis
_FEWEST_SAMPLES = 20_000


def atlas_tissues(image: Scan, labels: LabelMap, brain: np.ndarray, tissue_by_code: np.ndarray) -> LabelMap:
    """Return CSF, GREY or WHITE for each voxel of `brain`. Intensities run from 0 to 1; an unknown tissue is 0.

    Three Gaussians are fitted, and each label mixes them in its own proportions. So a label of one tissue comes out
    whole despite noise and partial volume, and a label that spans tissues, such as a lobe, is divided.
    """
    step = _SAMPLE_STEP if np.count_nonzero(brain) > _FEWEST_SAMPLES * _SAMPLE_STEP**3 else 1
    sparse = (slice(None, None, step),) * 3
    cells = labels.voxels.astype(np.int32) * _BINS + np.minimum(image.voxels * _BINS, _BINS - 1).astype(np.int32)
    sample = cells[sparse][brain[sparse]]
    counts = np.bincount(sample, minlength=len(tissue_by_code) * _BINS).reshape(-1, _BINS)
    component = _fit_mixture(counts).argmax(axis=0).ravel()
    depth = distance_mm(~np.pad(brain[sparse], 1), image.grid)[1:-1, 1:-1, 1:-1][brain[sparse]]
    tissue_by_cell = _name_components(component[sample], depth)[component]
    known = np.repeat(tissue_by_code, _BINS)
    return LabelMap(np.where(known > 0, known, tissue_by_cell).astype(np.uint8)[cells] * brain, image.grid)


def _fit_mixture(counts: np.ndarray) -> np.ndarray:
    """Return each component's claim, by label and intensity bin. They are ordered from dark to bright."""
    levels = np.arange(_BINS, dtype=np.float64)
    cumulative = np.cumsum(counts.sum(axis=0)) / counts.sum()
    dark, bright = np.searchsorted(cumulative, [0.02, 0.98])
    means = dark + np.array([0.1, 0.5, 0.9]) * (bright - dark)
    variances = np.full(3, ((bright - dark) / 8) ** 2 + 1)
    shares = np.full((3, len(counts)), 1 / 3)
    for _ in range(_ITERATIONS):
        density = np.exp(-0.5 * (levels - means[:, None]) ** 2 / variances[:, None]) / np.sqrt(variances[:, None])
        posterior = (shares[:, :, None] + 1e-4) * (density[:, None] + 1e-30)
        posterior /= posterior.sum(axis=0)
        mass = posterior * counts
        shares = mass.sum(axis=2) / np.maximum(counts.sum(axis=1), 1)
        histograms = mass.sum(axis=1) + 1e-9
        histograms /= histograms.sum(axis=1, keepdims=True)
        means = (histograms * levels).sum(axis=1)
        variances = (histograms * (levels - means[:, None]) ** 2).sum(axis=1) + 1
    posterior += ((shares >= _PURE) & (counts.sum(axis=1) <= _LARGEST_PURE * counts.sum()))[:, :, None]
    return np.asarray(posterior[np.argsort(means)])


def _name_components(components: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Return the tissue of the dark, middle and bright component, whatever the contrast.

    CSF is the darkest or the brightest, and the rarer of those. Of the others, white matter lies deeper.
    """
    counts = np.bincount(components, minlength=3)
    mean_depths = np.bincount(components, depths, minlength=3) / np.maximum(counts, 1)
    fluid = 0 if counts[0] <= counts[2] else 2
    tissues = np.empty(3, np.uint8)
    tissues[[fluid, *sorted({0, 1, 2} - {fluid}, key=lambda component: mean_depths[component])]] = 1, 2, 3
    return tissues
