"""Making ahead of time what a recipe derives or learns from a library."""

import itertools

from MultiAtlasSegLib.context import Job
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.methods.registry import chosen_methods, resolved
from MultiAtlasSegLib.pipeline.settings import Settings
from MultiAtlasSegLib.preprocessing.prepare import prepare_library
from MultiAtlasSegLib.quality.alignment import library_correlation


def train_library(job: Job, progress: Progress) -> list[str]:
    """Fill the cache with all that the job's stages would make at first use, and return what that is, in words."""
    methods = chosen_methods(job.settings).in_use
    # What learns labels every atlas from the others, which takes far longer than all else.
    ends = list(itertools.accumulate([1, *(20 if method.learns else 1 for method in methods)]))
    job, prepared = prepare_library(resolved(job), progress.part(0, ends[0] / ends[-1]))
    quiet = progress.silent()  # what every recipe's runs ask of a library is brief, and not worth naming
    job.library.anatomy(job.backend, quiet)
    job.library.tracing(job.backend, quiet)
    library_correlation(job, quiet)
    steps = [progress.part(start / ends[-1], stop / ends[-1]) for start, stop in itertools.pairwise(ends)]
    made = [prepared, *(method.train(job, step) for method, step in zip(methods, steps, strict=True))]
    progress.update(1)
    return [text for text in made if text]


def learns(settings: Settings) -> bool:
    """Tell whether a run learns from the atlases' labels, so that each fold of a validation must train anew."""
    return any(method.learns for method in chosen_methods(settings).in_use)
