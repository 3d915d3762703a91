"""A batch as format version 1 wrote it. These samples are never regenerated."""

from pathlib import Path

from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.study.inputs import RECEIPTS, StudyScan
from MultiAtlasSegLib.study.receipts import Receipt
from MultiAtlasSegLib.study.results import list_results
from MultiAtlasSegLib.study.summary import write_summary

# The scan and the one output both hold b"abc". A fingerprint's content is the SHA-256 of its files' SHA-256s.
ABC = '{"stamps": "", "content": "4f8b42c22dd3729b519ba6f68d2da7cc5b2d606d05daed5ad5128cc03e6c6358"}'
RECEIPT = """{"format_version": 1, "key": "k", "scan": ABC, "outputs": {"labels.nii.gz": ABC}, "thumbnail": "",
"record": {"format_version": 1, "versions": {"multiatlasseg": "0.1.0"}, "recipe": "default",
"inputs": {"scan": {"name": "a.nii", "sha256": ""}, "library": {"name": "mine", "sha256": ""}},
"settings": {"output": {"report": true}}, "methods": {"fusion": "majority"}, "atlases": [], "details": {},
"structures": [{"label": 7, "name": "Seven", "voxels": 2, "volume_mm3": 16.0, "confidence": 0.5, "flag": "warn",
"library_min_mm3": 10.0, "library_max_mm3": 20.0, "expected_dice": null}], "notes": [], "warnings": [],
"quality": {"status": "warn", "findings": [{"severity": "warn", "code": "c", "message": "Look.", "labels": [7]}]}}}"""
SCANS = """scan,status,source,labels,findings
sub-1,ok,sub-1_T2w.nii.gz,sub-1/anat/sub-1_dseg.seg.nrrd,
b,refused,b.nii,,"It is empty, 0 bytes."
"""


def test_a_version_1_receipt_still_counts_and_sums_up(tmp_path):
    scan = StudyScan("a", tmp_path / "a.nii", Path("a"))
    files = {"a.nii": "abc", "a/labels.nii.gz": "abc", f"{RECEIPTS}/a.json": RECEIPT.replace("ABC", ABC)}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    assert Receipt(tmp_path, scan).is_current("k")
    assert write_summary(tmp_path, [scan], {}, LabelTable([Label(7, "Seven")]), Progress()) == {"a": "warn"}
    assert (tmp_path / "volumes.csv").read_text().splitlines()[1] == "a,7,Seven,2,16.0,0.5,warn,warn"


def test_a_version_1_list_of_scans_opens(tmp_path):
    (tmp_path / "scans.csv").write_text(SCANS)
    bad, good = list_results(tmp_path)
    assert (bad.name, bad.cause, bad.folder) == ("b", "It is empty, 0 bytes.", None)
    assert good.folder / good.names("corrected.nii.gz") == tmp_path / "sub-1/anat/sub-1_desc-preproc_T2w.nii.gz"
