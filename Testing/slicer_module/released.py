"""What a scene holds, as plain values, so that a release's saved scene can be held to what it held then."""

import hashlib
import json

import numpy as np
import slicer

from slicer_module import scenes

_NODES = ("scan", "output", "second_channel", "mask", "initial_labels", "reference", "comparison")
_VALUES = (
    *("library", "recipe", "settings", "structures", "confidence", "folder", "threads"),
    *("study_scans", "study_results", "validation"),
)


def panel_choices(panel):
    given = panel.session.parameters
    return {name: getattr(given, name).GetName() for name in _NODES} | {name: getattr(given, name) for name in _VALUES}


def result_content(logic, segmentation):
    result = logic.result(segmentation)
    table = result.table
    return {
        "scan": result.scan.GetName(),
        "segments": [[each.GetName(), each.GetLabelValue()] for each in scenes.segments(segmentation)],
        "labels": _digest(scenes.exported(segmentation, result.scan).astype(np.int32).tobytes()),
        "confidence": _digest(slicer.util.arrayFromVolume(result.confidence).tobytes()),
        "images": sorted(result.images),
        "table": {
            table.GetColumnName(column): [table.GetCellText(row, column) for row in range(table.GetNumberOfRows())]
            for column in range(4)
        },
        "record": _digest(json.dumps(result.record, sort_keys=True).encode()),
        "report": _digest(result.report.encode()),
    }


def _digest(content):
    return hashlib.sha256(content).hexdigest()
