"""Whether the structures called left lie on the left."""

from collections.abc import Iterator, Mapping

import numpy as np

from MultiAtlasSegLib.atlases.summary import AtlasSummary
from MultiAtlasSegLib.core.errors import first_names
from MultiAtlasSegLib.core.labels import LabelTable

_TOLERANCE_MM = 1.0
_MOST_NAMES = 4
_LEAST_ACROSS = 2.0  # times the other components of the line between mirror images


def swapped_sides(summaries: Mapping[str, AtlasSummary], table: LabelTable) -> Iterator[tuple[str, str]]:
    """Yield the id of each atlas in which a left structure lies right of its contralateral one, and a warning about it.

    Only mirror images count, and these lie straight across the body in most atlases. A heart's ventricles do not.
    """
    contralateral = table.mirror_codes()
    left = np.array(
        [code for code in range(1, table.code_count) if _is_left(table, code, int(contralateral[code]))], int
    )
    lines_mm = np.array([each.centres_mm[contralateral[left]] - each.centres_mm[left] for each in summaries.values()])
    is_across = np.abs(lines_mm[..., 0]) > _LEAST_ACROSS * np.linalg.norm(lines_mm[..., 1:], axis=-1)
    is_pair = 2 * is_across.sum(axis=0) > np.isfinite(lines_mm[..., 0]).sum(axis=0)
    left = left[is_pair]
    for name, rightward_mm in zip(summaries, lines_mm[:, is_pair, 0], strict=True):
        wrong = [table.by_code(code).name for code in left[rightward_mm < -_TOLERANCE_MM]]
        if wrong:
            names = first_names(wrong, count=_MOST_NAMES)
            pairs = np.count_nonzero(np.isfinite(rightward_mm))
            fault = f"atlas {name} has left and right swapped in {len(wrong)} of {pairs} pairs of structures ({names})"
            yield name, f"{fault}. Correct its labels or its orientation, or exclude it."


def _is_left(table: LabelTable, code: int, other: int) -> bool:
    if other == code:
        return False
    pair = LabelTable([table.by_code(code), table.by_code(other)])  # `side` looks through its whole table
    return pair.side(pair.code(table.by_code(code).id)) == "left"
