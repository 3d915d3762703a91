"""No deformation: the affine alignment is the registration."""

from MultiAtlasSegLib.context import Job, Subject
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.methods.base import Registrar, Registration


class AffineRegistration(Registration):
    name = "affine"
    sentence = "The atlases were registered to the scan by affine transforms alone."
    deforms = False

    def registrar(self, subject: Subject, job: Job, progress: Progress) -> Registrar:
        return lambda atlas, start, progress: start
