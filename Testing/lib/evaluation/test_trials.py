"""Which atlases' volumes are compared, for each structure and group."""

import pytest

from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.evaluation.scores import Score
from MultiAtlasSegLib.evaluation.trials import COUNTED, SOFT, Trial, median_figures, volume_agreements

TABLE = LabelTable([Label(1, "Head", groups=("Whole",)), Label(2, "Tail", groups=("Whole",))])


def trial(atlas, volumes):
    """`volumes` are the traced, the soft and the counted volume, by id."""
    scores = [Score(i, 0, 0, 0, 0, 0, counted, own) for i, (own, _, counted) in volumes.items() if own or counted]
    return Trial("default", atlas, scores, soft_volumes_mm3={i: soft for i, (_, soft, _) in volumes.items()})


TRIALS = [
    trial("both", {1: (100, 110, 120), 2: (10, 11, 12)}),
    trial("tail missed", {1: (200, 220, 240), 2: (20, 0, 0)}),
    trial("tail untraced", {1: (300, 330, 360)}),
    trial("tail absent", {1: (400, 440, 480), 2: (0, 0, 0)}),
    Trial("default", "failed", cause="out of order"),
]


def test_a_missed_structure_counts_as_zero_and_an_untraced_one_not_at_all():
    found = {(each.name, each.measure): each for each in volume_agreements(TRIALS, TABLE)}
    assert list(found) == [(name, measure) for name in ("Head", "Tail", "Whole") for measure in (SOFT, COUNTED)]
    assert (found["Head", SOFT].figures.slope, found["Head", COUNTED].figures.slope) == pytest.approx((1.1, 1.2))
    assert found["Tail", SOFT].atlases == ("both", "tail missed")
    assert found["Tail", SOFT].figures.bias == (1 - 20) / 2
    whole = found["Whole", SOFT]
    assert whole.atlases == ("both", "tail missed", "tail absent")
    assert (whole.reference_mm3.tolist(), whole.measured_mm3.tolist()) == ([110, 220, 400], [121, 220, 440])


def test_the_medians_are_over_structures_with_a_figure_and_not_over_groups():
    medians = median_figures(volume_agreements(TRIALS, TABLE), "default", SOFT)
    assert (medians["slope"], medians["bias_percent"]) == pytest.approx((1.1, (10 - 45) / 2))
