"""What the stages of a run share: the subject, the atlases in use, the job and its log."""

from MultiAtlasSegLib.context.atlas_set import AtlasSet
from MultiAtlasSegLib.context.brain import Brain
from MultiAtlasSegLib.context.candidates import Candidate
from MultiAtlasSegLib.context.job import Job, JobSettings, Labelling
from MultiAtlasSegLib.context.log import Finding, RunLog
from MultiAtlasSegLib.context.subject import Region, Subject

__all__ = [
    "AtlasSet",
    "Brain",
    "Candidate",
    "Finding",
    "Job",
    "JobSettings",
    "Labelling",
    "Region",
    "RunLog",
    "Subject",
]
