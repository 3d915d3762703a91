"""Every method, and what the settings choose among them. To add one, add its line to `STAGES`."""

from dataclasses import replace
from typing import Any, NamedTuple

from MultiAtlasSegLib.context import Job, JobSettings
from MultiAtlasSegLib.methods.base import Correction, Fusion, Method, Registration, Selection
from MultiAtlasSegLib.methods.correction.learned.method import LearnedCorrection
from MultiAtlasSegLib.methods.fusion.best_template import BestTemplateFusion
from MultiAtlasSegLib.methods.fusion.generative.method import GenerativeFusion
from MultiAtlasSegLib.methods.fusion.joint import JointFusion
from MultiAtlasSegLib.methods.fusion.staple import StapleFusion
from MultiAtlasSegLib.methods.fusion.vote import MajorityVote, WeightedVote
from MultiAtlasSegLib.methods.registration.affine import AffineRegistration
from MultiAtlasSegLib.methods.registration.demons import DemonsRegistration
from MultiAtlasSegLib.methods.registration.lddmm.method import LddmmRegistration
from MultiAtlasSegLib.methods.registration.local_affine import LocalAffineRegistration
from MultiAtlasSegLib.methods.registration.local_correlation import LocalCorrelationRegistration
from MultiAtlasSegLib.methods.registration.symmetric import SymmetricRegistration
from MultiAtlasSegLib.methods.selection.all import AllAtlases
from MultiAtlasSegLib.methods.selection.graph.method import GraphSelection
from MultiAtlasSegLib.methods.selection.ranked import RankedSelection

AUTO, NONE = "auto", "none"


class Stage(NamedTuple):
    """The setting `STAGE.method`: its default, its help and the methods that it may name."""

    default: str
    help: str
    methods: list[type[Method]]

    @property
    def choices(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*{self.default} & {AUTO, NONE}, *(method.name for method in self.methods)]))

    def find(self, name: str) -> type[Method] | None:
        return next((method for method in self.methods if method.name == name), None)


STAGES = {
    "registration": Stage(
        LocalCorrelationRegistration.name,
        "How each atlas is deformed to the scan, after an affine alignment.",
        [
            AffineRegistration,
            LocalCorrelationRegistration,
            SymmetricRegistration,
            DemonsRegistration,
            LocalAffineRegistration,
            LddmmRegistration,
        ],
    ),
    "selection": Stage(
        RankedSelection.name,
        "Which atlases are fused: all, the most similar, or one of each cluster in the atlas graph.",
        [
            AllAtlases,
            RankedSelection,
            GraphSelection,
        ],
    ),
    "fusion": Stage(
        AUTO,
        "How the atlases' labels become one map. auto is joint, or generative where the contrasts differ.",
        [
            MajorityVote,
            WeightedVote,
            StapleFusion,
            JointFusion,
            GenerativeFusion,
            BestTemplateFusion,
        ],
    ),
    "correction": Stage(
        NONE,
        "learned corrects the fusion's systematic errors at boundaries. It is trained on the library at first use.",
        [
            LearnedCorrection,
        ],
    ),
}


class Methods(NamedTuple):
    """The method of each stage, with its settings."""

    registration: Registration
    selection: Selection
    fusion: Fusion
    correction: Correction | None

    @property
    def in_use(self) -> list[Method]:
        return [method for method in self if method is not None]


def all_methods() -> list[type[Method]]:
    return [method for stage in STAGES.values() for method in stage.methods]


def chosen_methods(settings: JobSettings) -> Methods:
    """Return the methods that some settings choose. `auto` is taken as for a scan of the atlases' contrast."""
    kinds = [stage.find(settings[f"{name}.method"].replace(AUTO, JointFusion.name)) for name, stage in STAGES.items()]
    chosen: list[Any] = [kind and settings.options(kind) for kind in kinds]
    return Methods(*chosen)


def resolved(job: Job) -> Job:
    """Return a prepared job with `auto` settled by its atlases, and with what its selection needs."""
    if job.settings["fusion.method"] == AUTO:
        differs = job.atlases.is_mostly_synthesised
        job = job.with_values({"fusion.method": GenerativeFusion.name if differs else JointFusion.name})
    return replace(job, mirrors=chosen_methods(job.settings).selection.mirrors)
