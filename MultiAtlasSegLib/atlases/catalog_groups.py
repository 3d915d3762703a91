"""The groups of the catalog's structures, which become rows of totals.csv. docs/tables.md says what they hold."""

# The ids of the right side's gyri. Each one's left counterpart has the next id.
_LOBES = {
    "frontal lobe": (
        104, 112, 118, 120, 124, 126, 130, 136, 140, 142, 146, 150, 152, 158, 162, 164, 178, 182, 186, 190, 192, 204,
    ),
    "parietal lobe": (106, 148, 168, 174, 176, 194, 198),
    "temporal lobe": (116, 122, 132, 154, 170, 180, 184, 200, 202, 206),
    "occipital lobe": (108, 114, 128, 134, 144, 156, 160, 188, 196),
    "cingulate cortex": (100, 110, 138, 166),
}  # fmt: skip
_CORTEX = {
    **{f"Right {lobe}": ids for lobe, ids in _LOBES.items()},
    **{f"Left {lobe}": tuple(right + 1 for right in ids) for lobe, ids in _LOBES.items()},
    "Right insular cortex": (66, 102, 172),
    "Left insular cortex": (65, 103, 173),
}
MICCAI_GROUPS = {
    **_CORTEX,
    "Cortex": tuple(label for ids in _CORTEX.values() for label in ids),
    "White matter": (44, 45),
    "Deep grey": (23, 30, 31, 32, 36, 37, 47, 48, 55, 56, 57, 58, 59, 60, 61, 62, 75, 76),
    "Ventricles": (4, 11, 15, 49, 50, 51, 52),
    "Cerebellum": (38, 39, 40, 41, 71, 72, 73),
}
