"""MultiAtlasSeg for 3D Slicer. Slicer reads this file at every start, so heavy imports wait until they are needed."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import slicer
from slicer.ScriptedLoadableModule import (
    ScriptedLoadableModule,
    ScriptedLoadableModuleLogic,
    ScriptedLoadableModuleTest,
    ScriptedLoadableModuleWidget,
)

from MultiAtlasSegSlicer.locate import import_library
from MultiAtlasSegSlicer.sample_data import register_sample_data

if TYPE_CHECKING:
    from MultiAtlasSegLib.io.formats import StrPath
    from MultiAtlasSegLib.pipeline.settings import Settings
    from MultiAtlasSegSlicer.job import Job
    from MultiAtlasSegSlicer.nodes.results import ResultNodes
    from MultiAtlasSegSlicer.panels.panel import Panel
    from MultiAtlasSegSlicer.review import Review

import_library()

_HELP = """
<p>Labels an MRI scan from your own labelled scans (atlases), and says how far each structure can be trusted.</p>
<p>Select a scan and a library, and press <b>Apply</b>. With no atlases yet, press <b>Try the demo</b>, or
<b>Download</b> a public library.</p>
<p><b>Correct</b> opens a result in the Segment Editor. Then measure it again, or add it to a library as an atlas.</p>
<p><b>Study</b> labels many scans, and <b>Review</b> steps through their results.</p>
<p>MultiAtlasSeg is for research. It is not a medical device.</p>
"""
_ACKNOWLEDGEMENT = """
<p>The recipes follow published methods. Each run's report has a methods paragraph with the papers to cite.</p>
<p>Built on NumPy, SciPy, SimpleITK and, where it is installed, numba. A downloaded library has its own licence and
credit, which are kept in its folder.</p>
"""


class MultiAtlasSeg(ScriptedLoadableModule):
    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        parent.title = "MultiAtlasSeg"
        parent.categories = ["Segmentation"]
        parent.dependencies = ["Segmentations", "Tables", "Texts"]
        parent.contributors = ["The MultiAtlasSeg contributors"]
        parent.helpText = _HELP
        parent.acknowledgementText = _ACKNOWLEDGEMENT
        slicer.app.connect("startupCompleted()", register_sample_data)


class MultiAtlasSegWidget(ScriptedLoadableModuleWidget):
    panel: Panel | None = None

    def setup(self) -> None:
        from MultiAtlasSegSlicer.panels.panel import Panel

        super().setup()
        self.logic = MultiAtlasSegLogic()
        self.panel = Panel(self.layout, self.logic.getParameterNode)

    def enter(self) -> None:
        if self.panel is not None:
            self.panel.enter()

    def exit(self) -> None:
        if self.panel is not None:
            self.panel.exit()

    def cleanup(self) -> None:
        if self.panel is not None:
            self.panel.session.close()


class MultiAtlasSegLogic(ScriptedLoadableModuleLogic):
    """The module without its panel. A refused input raises `InputError`, and leaves the scene as it was.

    logic = MultiAtlasSegLogic()
    segmentation = logic.segment(getNode("MRHead"), "my_atlases", confidence=True)
    logic.result(segmentation).table
    """

    def segment(self, scan: Any, library: StrPath, **options: Any) -> slicer.vtkMRMLSegmentationNode:
        """Label a volume node from a library, given by its folder or its name in the catalog.

        The options `settings`, `structures`, `only`, `exclude` and `threads` are those of `MultiAtlasSegLib.segment`.
        `second_channel`, `mask`, `initial_labels`, `lesion` and the markup `roi` are nodes, and `lesion_segment` is
        the name or ID of one segment of the lesion's node. `output` is a segmentation node to fill,
        `confidence=True` loads the confidence volume, and `folder` keeps the run's files.
        """
        return self.start_segment(scan, library, **options).wait()

    def start_segment(self, scan: Any, library: StrPath, **options: Any) -> Job:
        """Start `segment` and return at once. The job has `listen`, `then`, `cancel` and `wait`."""
        from MultiAtlasSegSlicer.tasks import start_segment

        return start_segment(scan, library, **options)

    def result(self, segmentation: slicer.vtkMRMLSegmentationNode) -> ResultNodes:
        """Return a result's `table`, `totals`, `confidence`, other `images`, `findings`, `record` and `report`."""
        from MultiAtlasSegSlicer.nodes.results import ResultNodes

        return ResultNodes(segmentation)

    def show_finding(self, segmentation: slicer.vtkMRMLSegmentationNode, index: int) -> bool:
        """Centre the slice views on one of the result's `findings`. Return whether it has a place."""
        from MultiAtlasSegSlicer.nodes.geometry import centre_views

        if place := self.result(segmentation).finding_place(index):
            centre_views(place)
        return place is not None

    def is_stale(self, segmentation: slicer.vtkMRMLSegmentationNode) -> bool:
        """Tell whether a result's segments have changed since its tables were measured."""
        from MultiAtlasSegSlicer.nodes.corrected import label_state

        return label_state(self.result(segmentation)).stale

    def measure(self, segmentation: slicer.vtkMRMLSegmentationNode) -> ResultNodes:
        """Bring a result's tables, record and report up to date with its corrected segments, and return it."""
        from MultiAtlasSegSlicer.measuring import start_measure

        return self.result(start_measure(segmentation).wait())

    def export_csv(self, segmentation: slicer.vtkMRMLSegmentationNode, path: StrPath) -> None:
        """Write a result's structures and totals to one file. A stale result is refused."""
        from MultiAtlasSegSlicer.measuring import export_csv

        export_csv(segmentation, path)

    def batch(self, scans: StrPath, library: StrPath, study: StrPath, **options: Any) -> Review:
        """Label a folder, list or BIDS dataset of scans into the folder `study`, and return its review.

        The options are `longitudinal`, `settings`, `structures`, `only`, `exclude` and `threads`.
        """
        from MultiAtlasSegSlicer.commands import start_batch

        start_batch(scans, library, study, **options).wait()
        return self.review(study)

    def review(self, study: StrPath) -> Review:
        """Return a study's scans, worst first, with `open`, `next`, `previous`, `rate` and `save`."""
        from MultiAtlasSegSlicer.review import Review

        return Review(study)

    def compare(self, result: Any, reference: Any) -> slicer.vtkMRMLTableNode:
        """Return a table of Dice and surface distances between two segmentation or label map nodes."""
        from MultiAtlasSegSlicer.tasks import start_compare

        return start_compare(result, reference).wait()

    def add_atlas(self, library: StrPath, scan: Any, segmentation: Any, *, name: str, **options: Any) -> None:
        """Copy a volume and its segmentation into a library. The options are `second_channel` and `replace`."""
        from MultiAtlasSegSlicer.tasks import start_add_atlas

        start_add_atlas(library, scan, segmentation, name=name, **options).wait()

    def import_library(self, source: StrPath, library: StrPath, **options: Any) -> None:
        """Make a library from another tool's layout. The options are `atlases import`'s, such as `labels="aseg"`."""
        from MultiAtlasSegSlicer.commands import option_words, start_import

        start_import(source, library, option_words(options)).wait()

    def tune(self, library: StrPath, output: StrPath, **options: Any) -> Settings:
        """Choose settings by cross-validation, write them to `output` and return them.

        The options are `minutes`, `settings`, `structures`, `only`, `exclude` and `threads`.
        """
        from MultiAtlasSegSlicer.commands import start_tune

        return start_tune(library, output, **options).wait()

    def pack(self, library: StrPath, output: StrPath, **options: Any) -> None:
        """Write a library, with what was learned and validated, to one file. The options are `tune`'s but `minutes`."""
        from MultiAtlasSegSlicer.commands import start_pack

        start_pack(library, output, **options).wait()

    def training_seconds(self, library: StrPath, **options: Any) -> float:
        """Return how long a recipe's first use will train on this computer: 0 if it need not.

        It times the start of the training, which is kept. The options are `settings` (by default `best`), `structures`,
        `only`, `exclude` and `threads`.
        """
        from MultiAtlasSegSlicer.commands import start_timing_training

        return float(start_timing_training(library, **options).wait())


class MultiAtlasSegTest(ScriptedLoadableModuleTest):
    def setUp(self) -> None:
        slicer.mrmlScene.Clear()

    def runTest(self) -> None:
        self.setUp()
        self.test_demo_gets_the_right_labels()

    def test_demo_gets_the_right_labels(self) -> None:
        from MultiAtlasSegSlicer.self_test import check_demo

        self.delayDisplay("Segmenting the phantom")
        check_demo(self, MultiAtlasSegLogic())
        self.delayDisplay("Test passed")
