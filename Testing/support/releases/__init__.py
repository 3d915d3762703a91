"""What earlier releases offered and wrote. Each has a folder, named by its version, that is never changed."""

import json
from pathlib import Path

SAMPLES = Path(__file__).resolve().parents[2] / "lib" / "robustness" / "samples"
RECORD = "interface.json"
RELEASES = sorted(path.parent for path in SAMPLES.glob(f"*/{RECORD}"))


def recorded(release, part):
    return json.loads((release / RECORD).read_text("utf-8"))[part]
