"""The report of one scan."""

from __future__ import annotations

import html
import json
from collections.abc import Mapping
from typing import Any

from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import LabelTable


def scan_report(scan: Scan, labels: LabelMap, confidence: Scan, table: LabelTable, record: Mapping[str, Any]) -> str:
    """Return one self-contained page. `labels` holds ids, and `record` is the content of run.json."""
    return f'<!doctype html><meta charset="utf-8"><pre>{html.escape(json.dumps(record, indent=1))}</pre>'
