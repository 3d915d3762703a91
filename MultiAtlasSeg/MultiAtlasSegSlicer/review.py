"""Reviewing a study: one result in the scene at a time, which is rated, corrected and saved back."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import slicer

from MultiAtlasSegLib.core.errors import InputError, nearest_names
from MultiAtlasSegLib.io.formats import StrPath
from MultiAtlasSegLib.io.hashes import content_hash
from MultiAtlasSegLib.io.seg_nrrd import write_segmentation
from MultiAtlasSegLib.pipeline.stored_result import RECORD_NAME, StoredResult, labels_hash
from MultiAtlasSegLib.study.inputs import RECEIPTS
from MultiAtlasSegLib.study.roster import Member
from MultiAtlasSegSlicer.commands import start_command
from MultiAtlasSegSlicer.job import Job
from MultiAtlasSegSlicer.measuring import take_measurements
from MultiAtlasSegSlicer.nodes.corrected import LabelState, corrected_labels, label_state, structure_table
from MultiAtlasSegSlicer.nodes.results import ResultNodes
from MultiAtlasSegSlicer.result_files import read_measurements
from MultiAtlasSegSlicer.study_list import ListedScan, list_study, study_ratings, write_rating
from MultiAtlasSegSlicer.tasks import open_result

_ORIGIN, _LOADED = "MultiAtlasSeg.Origin.1", "MultiAtlasSeg.LoadedForReview"  # stored in scenes; 1 is the format
_SEGMENTS = "labels.seg.nrrd"


@dataclass(frozen=True)
class Origin:
    """Where in a study a result came from. The hashes are of the labels last measured there, and of their file.

    The first is None while the file holds labels whose measuring has not ended.
    """

    study: str
    name: str
    folder: str
    bids_suffix: str | None
    labels_sha256: str | None
    file_sha256: str

    @property
    def files(self) -> StoredResult:
        return Member(self.name, self.folder, self.bids_suffix).result(Path(self.study))


class Reviewed:
    """The result under review. Its record's node holds its origin, so a new run into the same nodes ends the review."""

    def __init__(self, result: ResultNodes) -> None:
        self.result = result
        self._run: slicer.vtkMRMLTextNode = result.record_node

    @classmethod
    def in_scene(cls) -> Reviewed | None:
        results = map(ResultNodes, slicer.util.getNodesByClass("vtkMRMLSegmentationNode"))
        return next((cls(each) for each in results if (run := each.record_node) and run.GetAttribute(_ORIGIN)), None)

    @property
    def origin(self) -> Origin:
        return Origin(**json.loads(self._run.GetAttribute(_ORIGIN)))

    @origin.setter
    def origin(self, origin: Origin) -> None:
        self._run.SetAttribute(_ORIGIN, json.dumps(asdict(origin)))

    @property
    def unsaved(self) -> bool:
        return self.differs(label_state(self.result))

    def differs(self, state: LabelState) -> bool:
        """Tell whether the study may lack these labels. It may, if they cannot be read."""
        return state.sha256 is None or state.sha256 != self.origin.labels_sha256

    def start_save(self) -> Job:
        """Write the segments into the study, and run `measure` there."""
        origin, result = self.origin, self.result
        path, study = origin.files.path(_SEGMENTS), Path(origin.study)
        with Job.preparing() as job:
            labels = corrected_labels(result)
            if content_hash(path) != origin.file_sha256:
                raise InputError(
                    f"{path} has changed since it was opened, so nothing was saved. "
                    "To keep your correction, save the segmentation elsewhere with Slicer's Save."
                )
            write_segmentation(labels, structure_table(result), path)
            self.origin = replace(origin, labels_sha256=None, file_sha256=content_hash(path))

            def collect() -> None:
                measured = read_measurements(origin.files)
                if measured.record.get("labels_sha256") != labels_hash(labels):
                    raise InputError(f"the correction is in {path}, but was not measured. The log says why.")
                self.origin = replace(origin, labels_sha256=labels_hash(labels), file_sha256=content_hash(path))
                take_measurements(job, result, self._run, measured)

            # One result is quicker, but finds its study by the hidden folder, which a copy may lack.
            target = origin.files.path(RECORD_NAME) if (study / RECEIPTS).is_dir() else study
            return job.start(["measure", target, "--quiet"], collect)

    def remove(self) -> None:
        """Take the result out of the scene, and its scan too unless another segmentation is on it."""
        scan = self.result.scan
        self.result.remove_parts()
        slicer.mrmlScene.RemoveNode(self.result.segmentation)
        others = slicer.util.getNodesByClass("vtkMRMLSegmentationNode")
        if scan and scan.GetAttribute(_LOADED) and not any(ResultNodes(node).scan is scan for node in others):
            slicer.mrmlScene.RemoveNode(scan)


class Review:
    """A study's scans, worst first. While the open one has unsaved corrections, no other opens without `discard`."""

    def __init__(self, study: StrPath) -> None:
        self.study = Path(study).absolute()
        self.scans = list_study(self.study)
        if not self.scans:
            raise InputError(f"{self.study} holds no result. Give the output folder of a batch.")

    @property
    def names(self) -> list[str]:
        return [scan.name for scan in self.scans]

    @property
    def ratings(self) -> dict[str, str]:
        return study_ratings(self.study, self.names)

    @property
    def current(self) -> str | None:
        """The name of this study's result that is in the scene."""
        reviewed = Reviewed.in_scene()
        return reviewed.origin.name if reviewed and Path(reviewed.origin.study) == self.study else None

    @property
    def unsaved(self) -> bool:
        reviewed = Reviewed.in_scene()
        return reviewed is not None and reviewed.unsaved

    def neighbour(self, step: int) -> str | None:
        """Return the name of the next result, or for a `step` of -1 the previous one. The first follows none."""
        names, current = [scan.name for scan in self.scans if scan.has_result], self.current
        place = (names.index(current) if current in names else -1) + step
        return names[place] if 0 <= place < len(names) else None

    def next(self, *, discard: bool = False) -> slicer.vtkMRMLSegmentationNode | None:
        """Open the next result; after the last, return None."""
        return self.open(name, discard=discard) if (name := self.neighbour(1)) else None

    def previous(self, *, discard: bool = False) -> slicer.vtkMRMLSegmentationNode | None:
        return self.open(name, discard=discard) if (name := self.neighbour(-1)) else None

    def open(self, name: str, *, discard: bool = False) -> slicer.vtkMRMLSegmentationNode:
        """Load a result with its scan, in place of the one under review."""
        scan, last = self.scan(name), Reviewed.in_scene()
        if not scan.has_result:
            raise InputError(f"{name} has no result: {scan.cause}")
        if last and not discard and last.unsaved:
            raise InputError(f"{last.origin.name} has unsaved corrections. Save them, or give discard=True.")
        member, files = scan.member, scan.member.result(self.study)
        file_sha256 = content_hash(files.path(_SEGMENTS))
        source, make_room = Path(member.source) if member.source else None, last.remove if last else lambda: None
        result = ResultNodes(open_result(files.folder, source, name=name, names=files.names, when_read=make_room))
        measured = result.record.get("labels_sha256") or label_state(result).sha256
        Reviewed(result).origin = Origin(
            str(self.study), name, member.folder, member.bids_suffix, measured, file_sha256
        )
        if result.scan:
            result.scan.SetAttribute(_LOADED, "true")
        return result.segmentation

    def rate(self, rating: str | None, name: str | None = None) -> None:
        """Rate a scan, by default the open one, `pass`, `edit` or `fail`, and bring the study's tables up to date."""
        write_rating(self.study, self.names, self.scan(name or self._opened().origin.name).name, rating)
        self.start_writing_tables().wait()

    def save(self) -> None:
        """Save the open result's segments into the study, and bring all its files and tables up to date."""
        self._opened().start_save().wait()

    def start_writing_tables(self) -> Job:
        return start_command("write-study-tables", self.study)

    def scan(self, name: str) -> ListedScan:
        if name not in self.names:
            raise InputError(f"{self.study} has no scan '{name}'. {nearest_names(name, self.names)}")
        return self.scans[self.names.index(name)]

    def _opened(self) -> Reviewed:
        reviewed = Reviewed.in_scene()
        if reviewed is None or self.current is None:
            raise InputError(f"no result of {self.study} is open. Open one first.")
        return reviewed
