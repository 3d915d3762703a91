from dataclasses import replace

import numpy as np

from MultiAtlasSegLib import AtlasLibrary
from MultiAtlasSegLib.methods.registration.lddmm.structures import compact_structures


def chosen_ids(atlases, table):
    return {table.by_code(code).id for code in compact_structures(atlases, table)}


def test_the_deep_structures_are_compact_and_cortex_and_white_matter_are_not(phantom):
    library = AtlasLibrary(phantom.library)
    assert chosen_ids([library.load(name) for name in library.ids], library.table) == {4, 43, 10, 49, 12, 51, 17, 53}


def test_where_only_a_few_structures_are_labelled_all_are_taken(phantom):
    library = AtlasLibrary(phantom.library)
    atlas, kept = library.load("01"), [library.table.code(label) for label in (16, 17)]
    sparse = atlas.labels.with_voxels(atlas.labels.voxels * np.isin(atlas.labels.voxels, kept))
    assert chosen_ids([replace(atlas, labels=sparse)], library.table) == {16, 17}
