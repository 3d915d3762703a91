"""The template of a run: the one that the user names, else the library's own."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from MultiAtlasSegLib.atlases.cache import Cache
from MultiAtlasSegLib.atlases.phantom import PHANTOM_TABLE, phantom_subject
from MultiAtlasSegLib.context import Job
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import CSF
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.foreground import normalized
from MultiAtlasSegLib.imaging.warping import warp_scan
from MultiAtlasSegLib.io.formats import image_stem, is_image_file
from MultiAtlasSegLib.io.hashes import content_hash
from MultiAtlasSegLib.io.scans import read_scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.preprocessing.brain_mask import envelope_depth, mask_from_depth, stripped_extent
from MultiAtlasSegLib.preprocessing.outline import trace_outline
from MultiAtlasSegLib.preprocessing.template.model import Template, mean_template, single_template
from MultiAtlasSegLib.preprocessing.template.priors import atlas_tissues

_VERSION = 3
_MOST_ATLASES = 15  # more take longer, and hardly change the mean
_PHANTOM_MM = 2.5
_MAP_NAMES = ("gm", "wm")


def library_template(job: Job, atlas_ids: list[str], progress: Progress) -> Template:
    """Return the mean of some atlases that the job loads without a skull."""
    chosen = [atlas_ids[n] for n in np.unique(np.linspace(0, len(atlas_ids) - 1, _MOST_ATLASES).round().astype(int))]
    tissue_by_code = np.array([0, *(label.tissue or 0 for label in job.library.table)])

    def one(atlas_id: str) -> Template:
        atlas = job.atlases.load(atlas_id)
        brain = (stripped_extent(atlas.image, backend=job.backend).voxels != 0) | (atlas.labels.voxels != 0)
        return single_template(
            atlas.image, atlas_tissues(atlas.image, atlas.labels, brain, tissue_by_code), backend=job.backend
        )

    def build() -> Template:
        progress.note("Making the library's template. It is kept for later runs.")
        brains = job.backend.map(one, chosen, progress.part(0, 0.4))
        return mean_template(brains, backend=job.backend, progress=progress.part(0.4, 1))

    hashes = [job.library.atlas_hash(name) for name in chosen]
    return _cached([hashes, tissue_by_code.tolist(), job.atlases.key, job.backend.name], build, progress)


def named_template(name: str, backend: Backend, progress: Progress) -> tuple[Template, list[str]]:
    """Return the template in a file or folder, and the hashes of its files."""
    image_file, map_files = _template_files(Path(name).expanduser())

    def build() -> Template:
        image = normalized(read_scan(image_file, progress=progress).canonical())
        is_stripped = trace_outline(image, backend).is_stripped
        if not map_files:
            if not is_stripped:
                raise InputError(
                    f"the template {image_file} is not a stripped brain. Strip it, or put it in a folder with its grey "
                    "and white matter maps, gm.nii.gz and wm.nii.gz, and name that folder."
                )
            return brain_template(image, backend)
        grey, white = (_probabilities(file, image.grid, backend, progress) for file in map_files)
        tissue = LabelMap(grey + white > 0.5, image.grid)
        brain = mask_from_depth(envelope_depth(tissue, backend=backend), image.grid, backend=backend).voxels
        total = np.maximum(grey + white, 1)
        priors = [np.maximum(1 - grey - white, 0) * brain, grey / total * brain, white / total * brain]
        return single_template(image, priors, backend=backend)

    hashes = [content_hash(file) for file in (image_file, *map_files)]
    return _cached([hashes, backend.name], build, progress), hashes


def brain_template(image: Scan, backend: Backend) -> Template:
    """Return the template of one stripped brain that has no labels. Intensities run from 0 to 1."""
    brain = stripped_extent(image, backend=backend).voxels != 0
    unlabelled = LabelMap(np.zeros(image.grid.shape, np.uint8), image.grid)
    return single_template(image, atlas_tissues(image, unlabelled, brain, np.zeros(1, int)), backend=backend)


def phantom_template(backend: Backend) -> Template:
    """Return a template with only the rough shape of a human brain, for where the library shows none."""
    subject = phantom_subject(1, spacing_mm=_PHANTOM_MM)
    tissue_by_code = np.array([CSF, *(label.tissue for label in PHANTOM_TABLE)])
    tissues = tissue_by_code[PHANTOM_TABLE.encode(subject.labels.voxels)] * subject.brain_mask.voxels
    return single_template(normalized(subject.scan), subject.labels.with_voxels(tissues), backend=backend)


def _template_files(path: Path) -> tuple[Path, list[Path]]:
    if path.is_file():
        return path, []
    if not path.is_dir():
        raise InputError(f"the template {path} does not exist. Correct the setting preparation.template, or empty it.")
    files = {image_stem(file).lower(): file for file in sorted(path.glob("[!.]*")) if is_image_file(file)}
    maps = [files.pop(name) for name in _MAP_NAMES if name in files]
    files.pop("csf", None)  # fluid is what grey and white matter leave
    if len(files) != 1 or len(maps) == 1:
        raise InputError(
            f"the template folder {path} must hold one brain image, alone or with both maps gm and wm; "
            f"it holds {len(files)} images and {len(maps)} such maps. Correct it, or name one image file."
        )
    return next(iter(files.values())), maps


def _probabilities(file: Path, grid: Grid, backend: Backend, progress: Progress) -> np.ndarray:
    given = read_scan(file, progress=progress)
    voxels = np.maximum(warp_scan(given, grid, backend=backend).voxels, 0)
    if not voxels.max() > 0.5 * given.voxels.max() > 0:
        raise InputError(f"the tissue map {file} is empty or does not overlap its template. Align it with the image.")
    return np.asarray(voxels / voxels.max())


def _cached(key: object, build: Callable[[], Template], progress: Progress) -> Template:
    def arrays() -> dict[str, np.ndarray]:
        template = build()
        return {"image": template.image.voxels, "priors": template.priors, "index2world": template.grid.index2world}

    entry = Cache().fetch("template", _VERSION, key, arrays, progress)
    return Template(Scan(entry["image"], Grid(entry["image"].shape, entry["index2world"])), entry["priors"])
