"""Generated brain-like subjects whose labels are known exactly, for the demo and the tests.

One anatomy is described by signed distances in mm, positive inside. A subject is that anatomy seen through a pose and
a smooth deformation of its own. The distances give partial volume without any finer grid.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from MultiAtlasSegLib.atlases.layout import IMAGES, LABELS, TABLE_NAME
from MultiAtlasSegLib.core.errors import SettingsError, nearest_names
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import CSF, GREY, WHITE, Label, LabelTable
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import mix_components
from MultiAtlasSegLib.io.label_tables import write_label_table
from MultiAtlasSegLib.io.writers import write_volume

Triple = tuple[float, float, float]

_PAIRS = {  # name: left id, right id, colour, tissue
    "White Matter": (2, 41, (235, 230, 215), WHITE),
    "Cortex": (1035, 2035, (205, 85, 95), GREY),
    "Lateral Ventricle": (4, 43, (125, 70, 185), CSF),
    "Thalamus": (10, 49, (40, 150, 80), GREY),
    "Putamen": (12, 51, (235, 95, 190), GREY),
    "Hippocampus": (17, 53, (230, 205, 45), GREY),
    "Cerebellum": (8, 47, (230, 145, 55), GREY),
}
PHANTOM_TABLE = LabelTable(
    [
        Label(16, "Brain Stem", (110, 160, 190), WHITE),
        *(Label(left, f"Left {name}", color, tissue) for name, (left, _, color, tissue) in _PAIRS.items()),
        *(Label(right, f"Right {name}", color, tissue) for name, (_, right, color, tissue) in _PAIRS.items()),
    ]
)

_CONTRASTS = ("t1", "t2", "pd")
_BRIGHTNESS = {  # in each of the contrasts
    "White Matter": (1.00, 0.36, 0.66),
    "Cortex": (0.60, 0.55, 0.86),
    "Lateral Ventricle": (0.20, 1.00, 1.00),
    "Thalamus": (0.78, 0.46, 0.77),
    "Putamen": (0.71, 0.49, 0.81),
    "Hippocampus": (0.58, 0.58, 0.88),
    "Cerebellum": (0.66, 0.52, 0.83),
    "Brain Stem": (0.93, 0.39, 0.69),
    "fluid": (0.20, 1.00, 1.00),
    "bone": (0.07, 0.06, 0.08),
    "fat": (1.25, 0.70, 0.95),
    "muscle": (0.50, 0.28, 0.55),
}
_BRAIN_EXTENT_MM = ((-84, -102, -90), (84, 102, 84))
_HEAD_EXTENT_MM = ((-102, -120, -138), (102, 120, 102))
_CORTEX_MM, _SULCUS_DEPTH_MM, _FOLD_WAVELENGTH_MM = 4.5, 11.0, 58.0
_DEFORMATIONS_MM = ((130.0, 1.8), (55.0, 0.8))  # wavelength and standard deviation; gentle enough not to fold
_NOISE, _BIAS = 0.02, 0.05
_ANATOMY_SEED = 2012


@dataclass(frozen=True, eq=False)
class PhantomSubject:
    """`labels` holds the ids of `PHANTOM_TABLE`. `brain_mask` also covers the unlabelled fluid around the brain."""

    scan: Scan
    labels: LabelMap
    brain_mask: LabelMap


@dataclass(frozen=True)
class PhantomFiles:
    """A library's folder, and the scan and true labels of one more subject."""

    library: Path
    scan: Path
    truth: Path


def write_phantom(
    folder: str | os.PathLike[str],
    *,
    atlas_count: int,
    spacing_mm: float,
    seed: int = 0,
    progress: Progress | None = None,
) -> PhantomFiles:
    """Write `library/`, `scan.nii.gz` and `truth.nii.gz`. The atlases are 01, 02, ...: subjects `seed` + 1, + 2, ..."""
    root = Path(folder)
    files = PhantomFiles(root / "library", root / "scan.nii.gz", root / "truth.nii.gz")
    images, labels = files.library / IMAGES, files.library / LABELS
    for number in (progress or Progress()).each(range(atlas_count + 1)):
        subject = phantom_subject(seed + number, spacing_mm=spacing_mm)
        name = f"{number:02d}.nii.gz"
        write_volume(subject.labels, labels / name if number else files.truth)
        write_volume(subject.scan, images / name if number else files.scan)
    write_label_table(PHANTOM_TABLE, files.library / TABLE_NAME)
    return files


def phantom_subject(seed: int, *, spacing_mm: float, contrast: str = "t1", skull: bool = False) -> PhantomSubject:
    """Return one subject. Its shape and place in the world depend on `seed` alone; a `skull` needs a larger grid."""
    if contrast not in _CONTRASTS:
        raise SettingsError(f"the phantom has no contrast '{contrast}'. {nearest_names(contrast, _CONTRASTS)}")
    column = _CONTRASTS.index(contrast)
    grid = _grid(_HEAD_EXTENT_MM if skull else _BRAIN_EXTENT_MM, spacing_mm)
    world = _moved(grid.index2world, np.indices(grid.shape, np.float32))
    shape_random, scanner_random = np.random.default_rng([seed, 0]), np.random.default_rng([seed, 1, column])
    points = _subject_to_anatomy(world, shape_random)

    image = np.zeros(grid.shape, np.float32)
    ids = np.zeros(grid.shape, np.uint16)
    parts = list(_brain(points, shape_random))
    cavity_mm = parts[0][1]
    for material, distance_mm in [*(_head(points, cavity_mm) if skull else ()), *parts]:
        inside = distance_mm > 0
        image += np.clip(0.5 + distance_mm / spacing_mm, 0, 1) * (_BRIGHTNESS[material][column] - image)
        if material in _PAIRS:
            ids[inside] = np.where(points[0][inside] < 0, *_PAIRS[material][:2])
        else:
            ids[inside] = PHANTOM_TABLE.find(material).id if material == "Brain Stem" else 0

    image *= np.exp(_BIAS * _waves(world, 260.0, scanner_random))
    image = np.abs(image + _NOISE * scanner_random.standard_normal(grid.shape, np.float32))
    image = np.ceil(image * scanner_random.uniform(700, 1100))
    brain = cavity_mm > 0
    return PhantomSubject(Scan(image if skull else image * brain, grid), LabelMap(ids, grid), LabelMap(brain, grid))


def _grid(extent_mm: tuple[Triple, Triple], spacing_mm: float) -> Grid:
    first, last = np.round(np.array(extent_mm) / spacing_mm).astype(int)
    index2world = np.diag([spacing_mm, spacing_mm, spacing_mm, 1.0])
    index2world[:3, 3] = (first + 0.5) * spacing_mm
    return Grid(last - first, index2world)


def _subject_to_anatomy(world: np.ndarray, random: np.random.Generator) -> np.ndarray:
    pose = np.eye(4)
    pose[:3, :3] = _rotation(*random.uniform(-6, 6, 3)) * random.uniform(0.96, 1.07, 3)
    pose[:3, 3] = random.uniform(-3, 3, 3)
    points = _moved(pose, world)
    for wavelength_mm, size_mm in _DEFORMATIONS_MM:
        points += size_mm * np.stack([_waves(world, wavelength_mm, random) for _ in range(3)])
    return points


def _brain(points: np.ndarray, random: np.random.Generator) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the materials from the outside in, each covering those before it. The first fills the cranial cavity."""
    half = np.stack([np.abs(points[0]), points[1], points[2]])
    cerebrum = np.maximum.reduce(
        [
            _ellipsoid(half, (0, -8, 20), (64, 76, 50)),
            _ellipsoid(half, (12, 44, 14), (36, 39, 35)),  # frontal lobe
            _ellipsoid(half, (39, 0, -18), (24, 48, 23), pitch_degrees=-14),  # temporal lobe
        ]
    )
    cerebellum = _ellipsoid(half, (20, -47, -39), (29, 29, 21))
    stem = _ellipsoid(half, (0, -16, -42), (13, 13, 35), pitch_degrees=-14)
    yield "fluid", np.maximum.reduce([cerebrum, cerebellum, stem]) + 2.5

    folds = _waves(points, _FOLD_WAVELENGTH_MM, np.random.default_rng(_ANATOMY_SEED), count=12)
    across_mm = np.abs(folds) * (_FOLD_WAVELENGTH_MM / 5)  # roughly the distance to the nearest zero crossing
    sulci = np.hypot(across_mm, np.maximum(cerebrum - _SULCUS_DEPTH_MM, 0)) - 0.6
    fissure = np.hypot(half[0], np.maximum(_ellipsoid(half, (0, 0, -4), (200, 46, 38)), 0)) - 1.0
    pial = np.minimum.reduce([cerebrum, sulci, fissure, -cerebellum - 1.5])
    yield "Cortex", pial
    yield "White Matter", pial - _CORTEX_MM
    yield "Cerebellum", cerebellum
    yield "Brain Stem", stem

    arch = np.stack([half[0] - half[1] ** 2 / 150, half[1], half[2] + half[1] ** 2 / 110])
    growth_mm = random.uniform(-1.0, 2.5)
    yield "Thalamus", _ellipsoid(half, (12, -13, 2), (10.5, 16, 10.5))
    yield "Putamen", _ellipsoid(half, (29, 12, 3), (7.5, 17, 12))
    yield "Hippocampus", _ellipsoid(half, (33, -10, -19), (8, 21, 7.5), pitch_degrees=-22) + random.uniform(-0.7, 0.7)
    yield "Lateral Ventricle", _ellipsoid(arch, (10, -5, 22), (6, 36, 6.5)) + growth_mm


def _head(points: np.ndarray, cavity_mm: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    half = np.stack([np.abs(points[0]), points[1], points[2]])
    vault = np.maximum(cavity_mm, _ellipsoid(half, (0, -4, 4), (64, 80, 62)))
    neck = _ellipsoid(half, (0, -20, -110), (52, 55, 110))
    face = np.maximum(_ellipsoid(half, (0, 42, -58), (54, 52, 58)), _ellipsoid(half, (0, 92, -48), (10, 16, 20)))
    skin = np.maximum.reduce([vault + 13, neck, face])
    yield "fat", skin
    yield "muscle", skin - 6
    yield "bone", np.maximum(cavity_mm + 6.5, _ellipsoid(half, (0, -24, -110), (17, 17, 70)))
    yield "fluid", _ellipsoid(half, (30, 70, -36), (12, 12, 12))  # eyes


def _ellipsoid(points: np.ndarray, centre_mm: Triple, radii_mm: Triple, *, pitch_degrees: float = 0.0) -> np.ndarray:
    """Return the signed distance to an ellipsoid, to first order."""
    local = points - np.array(centre_mm, np.float32).reshape(3, 1, 1, 1)
    if pitch_degrees:
        local = mix_components(_rotation(-pitch_degrees, 0, 0), local)
    radii = np.array(radii_mm, np.float32).reshape(3, 1, 1, 1)
    squares = (local / radii) ** 2 + 1e-9
    level = np.sqrt(squares.sum(axis=0))
    return np.asarray((1 - level) * level / np.sqrt((squares / radii**2).sum(axis=0)))


def _waves(points: np.ndarray, wavelength_mm: float, random: np.random.Generator, *, count: int = 6) -> np.ndarray:
    """Return a smooth random field of unit variance: a sum of plane waves."""
    total = np.zeros(points.shape[1:], np.float32)
    for _ in range(count):
        direction = random.standard_normal(3)
        x, y, z = (direction * (2 * np.pi / wavelength_mm / np.linalg.norm(direction))).tolist()
        total += np.sin(x * points[0] + y * points[1] + z * points[2] + random.uniform(0, 2 * np.pi))
    return total * np.float32(np.sqrt(2 / count))


def _rotation(*degrees: float) -> np.ndarray:
    """Return the rotation by three angles, about x, y and z."""
    rotation = np.eye(3)
    for (a, b), angle in zip(((1, 2), (2, 0), (0, 1)), np.radians(degrees), strict=True):
        turn = np.eye(3)
        turn[[a, a, b, b], [a, b, a, b]] = np.cos(angle), -np.sin(angle), np.sin(angle), np.cos(angle)
        rotation = turn @ rotation
    return rotation


def _moved(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.asarray(mix_components(matrix, points) + matrix[:3, 3].astype(np.float32).reshape(3, 1, 1, 1))
