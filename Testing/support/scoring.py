"""Dice, computed apart from the product's own."""

import nibabel
import numpy as np


def dice_by_id(result, truth):
    """Score a result against a label file or array on its grid."""
    truth = truth if isinstance(truth, np.ndarray) else np.asarray(nibabel.load(truth).dataobj)
    found = result.labels.voxels
    return {
        int(n): 2 * np.sum((found == n) & (truth == n)) / (np.sum(found == n) + np.sum(truth == n))
        for n in np.unique(truth[truth > 0])
    }
