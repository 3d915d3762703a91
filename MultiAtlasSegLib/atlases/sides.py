"""Whether the structures called left lie on the left."""

from collections.abc import Iterator, Mapping

import numpy as np

from MultiAtlasSegLib.core.labels import LabelTable

_TOLERANCE_MM = 1.0
_MOST_NAMES = 4


def swapped_sides(centres_mm: Mapping[str, np.ndarray], table: LabelTable) -> Iterator[tuple[str, str]]:
    """Yield the id of each atlas in which a left structure lies right of its contralateral one, and a warning about it.

    `centres_mm` gives each atlas's structure centres by code, with NaN for those that it lacks.
    """
    contralateral = table.mirror_codes()
    left = np.array(
        [code for code in range(1, table.code_count) if _is_left(table, code, int(contralateral[code]))], int
    )
    for name, centres in centres_mm.items():
        rightward_mm = centres[contralateral[left], 0] - centres[left, 0]
        wrong = [table.by_code(code).name for code in left[rightward_mm < -_TOLERANCE_MM]]
        if wrong:
            names = ", ".join(wrong[:_MOST_NAMES]) + (", ..." if len(wrong) > _MOST_NAMES else "")
            pairs = np.count_nonzero(np.isfinite(rightward_mm))
            fault = f"atlas {name} has left and right swapped in {len(wrong)} of {pairs} pairs of structures ({names})"
            yield name, f"{fault}. Correct its labels or its orientation, or exclude it."


def _is_left(table: LabelTable, code: int, other: int) -> bool:
    if other == code:
        return False
    pair = LabelTable([table.by_code(code), table.by_code(other)])  # `side` looks through its whole table
    return pair.side(pair.code(table.by_code(code).id)) == "left"
