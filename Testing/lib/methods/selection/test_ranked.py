from MultiAtlasSegLib.core.atlas import WarpedAtlas
from MultiAtlasSegLib.methods.selection.ranked import RankedSelection


def kept(*similarities):
    atlases = [WarpedAtlas(str(n), None, None, None, similarity) for n, similarity in enumerate(similarities)]
    return [atlas.similarity for atlas in RankedSelection().select(None, atlases, None, None)]


def test_atlases_that_fit_far_worse_than_the_best_are_left_out():
    assert kept(0.93, 0.92, 0.91, 0.9, 0.8, 0.7) == [0.93, 0.92, 0.91, 0.9]


def test_the_scans_own_subject_does_not_crowd_out_the_others():
    assert kept(0.99, 0.72, 0.7, 0.68, 0.66) == [0.99, 0.72, 0.7, 0.68, 0.66]


def test_three_atlases_always_stay():
    assert kept(0.99, 0.98, 0.6, 0.5) == [0.99, 0.98, 0.6]
