"""The protocols of the four stages that have a choice of method.

A method is a frozen dataclass: its fields are its settings, and its class attributes say what it needs and offers.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from MultiAtlasSegLib.context import AtlasSet, Candidate, Job, Subject
from MultiAtlasSegLib.core.atlas import Atlas, Fused, WarpedAtlas
from MultiAtlasSegLib.core.citations import Citation
from MultiAtlasSegLib.core.options import Options
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import Transform

# (atlas, a first `scan_to_atlas`, progress) -> `scan_to_atlas`. It is called from several threads at once.
Registrar = Callable[[Atlas, Transform, Progress], Transform]


class Method(Options):
    """What all methods have. `name` is the value of the setting `STAGE.method` that picks it.

    `sentence` and `citations` are those of a `Description`. `outputs` names the files and folders that it may add to a
    result, through the log.
    """

    name: ClassVar[str]
    sentence: ClassVar[str]
    citations: ClassVar[tuple[Citation, ...]] = ()
    outputs: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def describe(cls, settings: Mapping[str, Any], details: Mapping[str, Any]) -> str:
        """Return the method's sentences, given its own sections of a run.json's `settings` and `details`."""
        return cls.sentence

    @property
    def learns(self) -> bool:
        """Whether it learns from the atlases' labels, so that each fold of a validation must train it anew."""
        return False

    def train(self, job: Job, progress: Progress) -> str | None:
        """Fill the cache with all that it would make at first use, and return what that is, in words."""
        return None

    def planning_share(self, job: Job) -> float:
        """Return the share of a run's remaining time that `plan` will take."""
        return 0.0

    def plan(self, subject: Subject, job: Job, progress: Progress) -> tuple[Subject, Job]:
        """Choose structures, settle settings or train, while the subject is whole and no atlas takes up memory."""
        return subject, job


class Registration(Method, ABC):
    """Finds where each point of the scan lies in an atlas.

    One that `offers_inverse` has its inverse transforms saved too. One that `deforms` is worth caching. One that
    `is_pairwise` depends on its two images and its own settings alone, so folds and recipes share its registrations.
    """

    deforms: ClassVar[bool] = True
    is_pairwise: ClassVar[bool] = True
    offers_inverse: ClassVar[bool] = False
    uses_second_channel: ClassVar[bool] = False
    uses_initial_labels: ClassVar[bool] = False

    @abstractmethod
    def registrar(self, subject: Subject, job: Job, progress: Progress) -> Registrar:
        """Prepare the subject once, and return the function that registers one atlas to it."""

    def derived(self, subject: Subject, job: Job) -> dict[str, float]:
        """Return the parameters that it takes from the library's anatomy, and not from its settings alone."""
        return {}

    def adapt(self, atlas_ids: Sequence[str], job: Job, progress: Progress) -> AtlasSet:
        """Return the atlases to register, once it is known which were chosen."""
        return job.atlases


class Selection(Method):
    """Chooses atlases, before their deformable registration or after it. One that `weighs` also gives their weights."""

    weighs: ClassVar[bool] = False

    @property
    def mirrors(self) -> bool:
        """Whether it also chooses among the atlases' mirror images."""
        return False

    def shortlist(self, subject: Subject, candidates: list[Candidate], job: Job, progress: Progress) -> list[Candidate]:
        """Return the affinely aligned atlases that are worth a deformable registration."""
        return candidates

    def select(self, subject: Subject, atlases: list[WarpedAtlas], job: Job, progress: Progress) -> list[WarpedAtlas]:
        """Return the warped atlases to fuse."""
        return atlases


class Fusion(Method, ABC):
    """Turns the warped atlases' labels into one label map."""

    def weight(self, atlas: WarpedAtlas) -> float:
        """Return an atlas's weight, on any scale, for a selection that gives none."""
        return 1.0

    @abstractmethod
    def fuse(self, subject: Subject, atlases: Sequence[WarpedAtlas], job: Job, progress: Progress) -> Fused:
        """Fuse atlases that lie on the subject's grid, and whose weights sum to 1."""


class Correction(Method, ABC):
    """Corrects the fused labels."""

    def obstacle(self, job: Job) -> str | None:
        """Return why it cannot serve this job, as a clause; None if it can."""
        return None

    def volume_factors(self, job: Job) -> np.ndarray | None:
        """Return what each code's soft volume is to be multiplied by; None if it calibrates none."""
        return None

    @abstractmethod
    def correct(
        self, subject: Subject, atlases: Sequence[WarpedAtlas], fused: Fused, job: Job, progress: Progress
    ) -> Fused:
        """Return the corrected fusion, on the same grid."""
