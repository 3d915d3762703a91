"""What a cached result depends on. A section of settings counts unless it is known not to matter."""

from __future__ import annotations

import json
import os
from collections.abc import Collection
from pathlib import Path

from MultiAtlasSegLib.io.formats import is_image_file
from MultiAtlasSegLib.io.hashes import content_hash
from MultiAtlasSegLib.pipeline.job import Job
from MultiAtlasSegLib.pipeline.settings import Settings
from MultiAtlasSegLib.pipeline.stages.register import method_module
from MultiAtlasSegLib.version import __version__

_AFTER_REGISTRATION = ("selection", "graph", "fusion", "joint", "generative", "best_template", "correction")


def settings_key(settings: Settings, *, without: Collection[str] = ()) -> object:
    """Return the release and the settings that can change a label. The recipe's name is not among them."""
    sections = {name: values for name, values in settings.by_section().items() if name not in ("output", *without)}
    template = settings.preparation.template
    if template and os.path.exists(template):  # one that is missing is refused by the stage that reads it
        sections["preparation"]["template"] = json.dumps(image_hashes(Path(template)))
    return [__version__, sections]


def labelling_key(job: Job) -> object:
    """Return all that the labels of a scan depend on, besides the scan, before any stage has changed the job."""
    return [job.library.content_hash, settings_key(job.settings), list(job.structures)]


def registration_key(job: Job) -> object:
    """Return all that a registration depends on, besides its two images and its start."""
    if hasattr(method_module("registration", job.settings.registration.method), "plan"):
        return [labelling_key(job), job.atlas_key, job.backend.name]  # it may have learned from the other atlases
    return [settings_key(job.settings, without=_AFTER_REGISTRATION), job.atlas_key, job.backend.name]


def image_hashes(path: Path) -> dict[str, str]:
    """Hash an image, or each image of a folder by its name."""
    if not path.is_dir():
        return {"": content_hash(path)}
    return {file.name: content_hash(file) for file in sorted(path.iterdir()) if is_image_file(file)}
