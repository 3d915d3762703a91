"""The Review section: step through a study's results, rate them, correct them and save them back."""

from __future__ import annotations

import functools
from collections.abc import Callable

import slicer

from MultiAtlasSegLib.core.errors import Cancelled, MultiAtlasSegError
from MultiAtlasSegLib.io.ratings import RATINGS
from MultiAtlasSegSlicer.job import Job
from MultiAtlasSegSlicer.panels.dialogs import ask_save, open_segment_editor, sentence
from MultiAtlasSegSlicer.panels.section import Activity, Section, show, show_text, unless
from MultiAtlasSegSlicer.panels.session import Session
from MultiAtlasSegSlicer.review import Review, Reviewed
from MultiAtlasSegSlicer.study_list import ListedScan, tables_lack_ratings, write_rating

_NO_STUDY = "Under Study, choose a folder of results, or run one."
_NONE_OPEN = "Open a result first."
_NO_SCAN = "Its scan has moved or changed, or is DICOM, whose path is not kept. Load it yourself."


class ReviewSection(Section):
    """A rating is written at once, and the study's tables follow in a job that keeps nobody from stepping on."""

    def __init__(self, session: Session, show_result: Callable[[slicer.vtkMRMLSegmentationNode], None]) -> None:
        super().__init__(session, "Review")
        self.activity = Activity(self)
        self._show_result = show_result
        self._review: Review | None = None
        self._folder: str | None = None
        self._fault: str | None = _NO_STUDY
        self._ratings: dict[str, str] = {}
        self._tables_behind = False
        self._writing: Job | None = None
        self._rated_meanwhile: Review | None = None
        ui = self.ui
        self.on(ui.resultList, "currentRowChanged(int)", session.refresh)
        self.on(ui.resultList, "itemDoubleClicked(QListWidgetItem*)", lambda _: self._open_selected())
        self.on_click(ui.openButton, self._open_selected)
        self.on_click(ui.nextButton, lambda: self._open(self._listed.neighbour(1)))
        self.on_click(ui.previousButton, lambda: self._open(self._listed.neighbour(-1)))
        for rating in RATINGS:
            self.on_click(getattr(ui, f"{rating}Button"), functools.partial(self._rate, rating))
        self.on_click(ui.correctButton, self._correct)
        self.on_click(ui.saveButton, self._save)

    @property
    def _listed(self) -> Review:
        assert self._review is not None
        return self._review

    def reread(self) -> None:
        self._folder = None
        self.session.refresh()

    def unfold(self) -> None:
        self.ui.section.collapsed = False
        self.reread()

    def refresh(self) -> None:
        ui, session = self.ui, self.session
        if self.parameters.study_results != self._folder:
            self._list()
        review, reviewed = self._review, Reviewed.in_scene()
        current = review.current if review else None
        working = self.parameters.fault if session.job is self._writing else session.busy_fault()
        busy = working or self._fault
        state = session.edits.state(reviewed.result) if reviewed else None
        unsaved = bool(reviewed and state and reviewed.differs(state))
        self.enable(ui.openButton, busy or unless(ui.resultList.currentRow >= 0, "Select a result in the list."))
        self.enable(ui.nextButton, busy or unless(review and review.neighbour(1), "No result follows this one."))
        self.enable(ui.previousButton, busy or unless(review and review.neighbour(-1), "No result is before this one."))
        for rating in RATINGS:
            button = getattr(ui, f"{rating}Button")
            self.enable(button, busy or unless(current, _NONE_OPEN))
            button.checked = self._ratings.get(current or "") == rating
        self.enable(ui.correctButton, unless(reviewed, _NONE_OPEN))
        behind = self._tables_behind and not self._writing
        self.enable(ui.saveButton, working or unless(unsaved or behind, "The study holds all that was done."))
        lines = [f"Open: {reviewed.origin.name}."] if reviewed else []
        lines += [_NO_SCAN] if reviewed and reviewed.result.scan is None else []
        lines += ["Its corrections are not saved."] if unsaved else []
        lines += ["The study's tables lack some ratings."] if behind else []
        show_text(ui.stateLabel, " ".join(lines))

    def _list(self) -> None:
        self._folder, self._review, self._ratings = self.parameters.study_results, None, {}
        self._fault, self._tables_behind = None if self._folder else _NO_STUDY, False
        try:
            if self._folder:
                self._review = Review(self._folder)
                self._ratings = self._review.ratings
                self._tables_behind = tables_lack_ratings(self._review.study, self._ratings)
        except (MultiAtlasSegError, OSError) as error:
            self._fault = sentence(error)
        scans, items = self._review.scans if self._review else [], self.ui.resultList
        rows = [_row(scan, self._ratings.get(scan.name)) for scan in scans]
        if len(rows) != items.count:
            items.clear()
            for row in rows:
                items.addItem(row)
        for place, row in enumerate(rows):
            items.item(place).setText(row)
        show_text(self.ui.studyLabel, self._fault or f"Rated {len(self._ratings)} of {len(scans)}, worst first:")

    def _open_selected(self) -> None:
        if self.ui.openButton.enabled:
            self._open(self._listed.names[self.ui.resultList.currentRow])

    def _open(self, name: str | None) -> None:
        review, last = self._review, Reviewed.in_scene()
        if review is None or name is None:
            return
        if last and review.scan(name).has_result and last.unsaved:
            saving = ask_save(f"Save the corrections of {last.origin.name} into its study?")
            if saving:
                self._save(lambda: self._open(name))  # which asks again, if more was painted meanwhile
            if saving is not False:
                return
        self._show_result(review.open(name, discard=True))
        show(self.ui.resultList, "currentRow", review.names.index(name))

    def _rate(self, rating: str) -> None:
        review, name = self._listed, self._listed.current
        try:
            if name is not None:
                write_rating(review.study, review.names, name, None if self._ratings.get(name) == rating else rating)
                self._write_tables(review)
        finally:
            self.reread()

    def _correct(self) -> None:
        if reviewed := Reviewed.in_scene():
            open_segment_editor(reviewed.result.segmentation, reviewed.result.scan or self.parameters.scan)

    def _save(self, then: Callable[[], None] = lambda: None) -> None:
        """Saving writes the study's tables too."""
        if self._writing:
            self._writing.stop()
        reviewed = Reviewed.in_scene()
        if reviewed and reviewed.unsaved:
            self.activity.run(reviewed.start_save(), lambda _: then(), lambda _: self.reread())
        elif self._review:
            self._write_tables(self._review)

    def _write_tables(self, review: Review) -> None:
        if self._writing:
            self._rated_meanwhile = review
            return
        self._writing = review.start_writing_tables()
        self.activity.run(self._writing, ended=self._written)

    def _written(self, job: Job) -> None:
        review, self._writing, self._rated_meanwhile = self._rated_meanwhile, None, None
        if review and not isinstance(job.error, Cancelled):
            self._write_tables(review)
        self.reread()


def _row(scan: ListedScan, rating: str | None) -> str:
    marks = [scan.status, *([f"rated {rating}"] if rating else []), *(["edited"] if scan.edited else [])]
    return f"{scan.name} ({', '.join(marks)}) {sentence(scan.cause)}".strip()
