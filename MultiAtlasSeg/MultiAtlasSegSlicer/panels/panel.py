"""The whole panel."""

from __future__ import annotations

from collections.abc import Callable

import qt
import slicer

from MultiAtlasSegSlicer.panels.advanced import AdvancedSection
from MultiAtlasSegSlicer.panels.compare import CompareSection
from MultiAtlasSegSlicer.panels.library import LibrarySection
from MultiAtlasSegSlicer.panels.result import ResultSection
from MultiAtlasSegSlicer.panels.review import ReviewSection
from MultiAtlasSegSlicer.panels.segment import SegmentSection
from MultiAtlasSegSlicer.panels.session import Session
from MultiAtlasSegSlicer.panels.study import StudySection


class Panel:
    def __init__(self, layout: qt.QVBoxLayout, parameter_node: Callable[[], slicer.vtkMRMLScriptedModuleNode]) -> None:
        self.session = Session(parameter_node)
        self.result = ResultSection(self.session)
        self.segment = SegmentSection(self.session, self.result.show_result)
        self.advanced = AdvancedSection(self.session)
        self.library = LibrarySection(self.session)
        self.compare = CompareSection(self.session)
        self.review = ReviewSection(self.session, self.result.show_result)
        self.study = StudySection(self.session, self.review.unfold)
        for section in (self.segment, self.result, self.advanced, self.library, self.compare, self.study, self.review):
            layout.addWidget(section.widget)
        layout.addStretch(1)
        self.session.open()

    def enter(self) -> None:
        """Files and segments may have changed while another module was shown."""
        self.session.edits.shown = True
        self.review.reread()
        self.session.library.reread()

    def exit(self) -> None:
        self.session.edits.shown = False
