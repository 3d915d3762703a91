"""`atlases import`. Each source is written with nibabel, as its own tool lays it out."""

import json
import shlex

import nibabel
import numpy as np
import pytest

from MultiAtlasSegLib import AtlasLibrary, Cancelled, InputError, Progress, SettingsError, import_library
from MultiAtlasSegLib.cli.main import main
from support.image_files import save_minc1
from support.libraries import AFFINE, NAMES, blocks, ids_on_grid, save, save_segmentation, snapshot, write_library

SNAP_LABELS = '# ITK-SnAP Label Description File\n0 0 0 0 0 0 0 "Clear Label"\n3 255 0 128 1 1 1 "CA1"\n'
TSV = "index\tname\tcolor\n" + "".join(f"{index}\t{name}\t#ff0080\n" for index, name in NAMES.items())
PINK = (255, 0, 128)


@pytest.fixture
def source(tmp_path):
    return tmp_path / "their data"


@pytest.fixture
def imported(source, tmp_path):
    """Import the source into a new library, and open that."""

    def run(path=source, **choices):
        before, folder = snapshot(source), tmp_path / f"library{len(list(tmp_path.iterdir()))}"
        import_library(path, folder, **choices)
        assert snapshot(source) == before
        return AtlasLibrary(folder)

    return run


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text if isinstance(text, str) else json.dumps(text))


def other_contrast(seed):
    image = blocks(seed)[0]
    return np.where(image > 0, 1200 - image, 0).astype(np.int16)


def write_pairs(source, image, labels, second=None, ids="ab"):
    for seed, name in enumerate(ids):
        save(source / image.format(name), blocks(seed)[0])
        save(source / labels.format(name), blocks(seed)[1])
        if second:
            save(source / second.format(name), other_contrast(seed))


def names_of(library):
    return {label.id: label.name for label in library.table}


def assert_holds_the_blocks(library, ids=("a", "b"), *, second=False):
    assert library.ids == ids
    for seed, name in enumerate(ids):
        atlas = library.load(name)
        assert np.array_equal(ids_on_grid(library, name), blocks(seed)[1])
        assert atlas.image.voxels.sum() == blocks(seed)[0].sum()
        assert (atlas.second_channel is not None) == second
        assert not second or atlas.second_channel.voxels.sum() == pytest.approx(other_contrast(seed).sum())


def ashs(source, prefix="images/"):
    for seed, name in enumerate("ab"):
        image, labels = blocks(seed)
        save(source / f"images/{name}_tse.nii.gz", image)
        save(source / f"images/{name}_mprage.nii.gz", other_contrast(seed))
        save(source / f"images/{name}_L.nii.gz", 3 * (labels == 4).astype(np.uint8))
        save(source / f"images/{name}_R.nii.gz", 3 * (labels == 9).astype(np.uint8))
    rows = (" ".join([name, *(f"{prefix}{name}_{end}.nii.gz" for end in ("mprage", "tse", "L", "R"))]) for name in "ab")
    write(source / "config/manifest.txt", "\n".join(rows))
    write(source / "config/snaplabels.txt", SNAP_LABELS)


def decathlon(source):
    write_pairs(source, "imagesTr/{}.nii.gz", "labelsTr/{}.nii.gz")
    write(source / "imagesTr/._a.nii.gz", "macOS leaves these in the Decathlon's archives")
    cases = [{"image": f"./imagesTr/{name}.nii.gz", "label": f"./labelsTr/{name}.nii.gz"} for name in "ab"]
    write(source / "dataset.json", {"modality": {"0": "MRI"}, "labels": {0: "background", **NAMES}, "training": cases})


def nnunet(source):
    write_pairs(source, "imagesTr/{}_0000.nii.gz", "labelsTr/{}.nii.gz")
    labels = {"background": 0} | {name: index for index, name in NAMES.items()}
    write(source / "dataset.json", {"channel_names": {"0": "T1"}, "labels": labels, "file_ending": ".nii.gz"})


def maget(source):
    write_pairs(source, "input/atlases/brains/{}.nii.gz", "input/atlases/labels/{}_labels.nii.gz")
    save(source / "input/subjects/brains/c.nii.gz", blocks(3)[0])
    write(source / "input/atlases/labels.tsv", TSV)


def ants_maget(source):
    write_pairs(source, "input/atlas/{}_t1.nii.gz", "input/atlas/{}_label_lobes.nii.gz")
    write(source / "input/labels.tsv", TSV)


def bids(source):
    derived = "derivatives/manual/sub-{0}/anat/sub-{0}_desc-manual_dseg.nii.gz"
    write_pairs(source, "sub-{0}/anat/sub-{0}_T1w.nii.gz", derived)
    write(source / "derivatives/manual/dseg.tsv", TSV)


def freesurfer(source):
    write_pairs(source, "{}/mri/norm.mgz", "{}/mri/aseg.mgz", ids=("a", "b", "fsaverage"))
    rows = (f"{index} {name.replace(' ', '-')} 255 0 128 0\n" for index, name in NAMES.items())
    write(source / "FreeSurferColorLUT.txt", "".join(rows))


def flat(source):
    write_pairs(source, "{}.nii.gz", "{}_seg.nii.gz")
    write(source / "labels.tsv", TSV)


@pytest.mark.parametrize("layout", [decathlon, nnunet, maget, ants_maget, bids, freesurfer, flat])
def test_each_layout_is_detected_and_keeps_voxels_names_and_colours(layout, source, imported):
    layout(source)
    library = imported()
    assert_holds_the_blocks(library, ("sub-a", "sub-b") if layout is bids else ("a", "b"))
    assert {index: name.replace("-", " ") for index, name in names_of(library).items()} == NAMES
    assert layout in (decathlon, nnunet) or {label.color for label in library.table} == {PINK}


@pytest.mark.parametrize("layout", [ashs, decathlon, nnunet, maget, ants_maget, bids, freesurfer, flat])
def test_such_a_folder_as_atlases_names_a_command_that_works(layout, source, tmp_path, monkeypatch, capsys):
    layout(source)
    monkeypatch.chdir(tmp_path)
    scan = save(tmp_path / "scan.nii.gz", blocks(5)[0])
    assert main(["segment", str(scan), "--atlases", str(source), "-o", "out"]) == 2
    command = shlex.split(capsys.readouterr().err.partition("multiatlasseg ")[2])
    assert command[:2] == ["atlases", "import"]
    assert main([*command, "--threads", "1"]) == 0
    assert "Usable atlases: 2." in capsys.readouterr().out


@pytest.mark.parametrize("prefix", ["images/", "../images/", "/another/machine/images/"])
def test_ashs_gives_each_side_its_own_ids_and_the_t1_as_second_channel(prefix, source, imported):
    ashs(source, prefix)
    for library in (imported(), imported(source / "config/manifest.txt")):
        assert [(label.id, label.name, label.color) for label in library.table] == [
            (3, "Left CA1", PINK),
            (13, "Right CA1", PINK),
        ]
        image, labels = blocks(1)
        assert np.array_equal(ids_on_grid(library, "b"), 3 * (labels == 4) + 13 * (labels == 9))
        assert library.load("b").image.voxels.sum() == image.sum()
        assert library.has_second_channel
    assert not imported(second_channel="none").has_second_channel


def test_an_ashs_package_is_read(source, imported):
    for seed in range(2):
        (image, labels), folder = blocks(seed), source / f"train/train00{seed}"
        save(folder / "tse.nii.gz", image)
        for side, index in (("left", 4), ("right", 9)):
            save(folder / f"seg_{side}.nii.gz", 3 * (labels == index).astype(np.uint8))
    write(source / "snap/snaplabels.txt", SNAP_LABELS)
    assert names_of(imported()) == {3: "Left CA1", 13: "Right CA1"}


def test_two_sides_that_label_the_same_voxels_are_refused(source, imported):
    ashs(source)
    (source / "images/b_R.nii.gz").write_bytes((source / "images/b_L.nii.gz").read_bytes())
    with pytest.raises(InputError, match=r"b_R.nii.gz label the same \d+ voxels"):
        imported()


def test_the_real_ashs_set_keeps_every_labelled_voxel(data, tmp_path):
    others = [f"sub{number:02}" for number in range(2, 13)]
    made = import_library(data / "ashs", tmp_path / "library", exclude=others)
    assert (made.ids, made.image, made.second_channel) == (("sub01",), "tse", "mprage")
    left, right = (nibabel.load(data / f"ashs/images/sub01_seg_{side}.nii.gz").get_fdata() for side in "LR")
    copy = nibabel.load(tmp_path / "library/labels/sub01.nii.gz").get_fdata()
    assert np.array_equal(copy, left + right + 100 * (right > 0))


def test_channels_come_from_nnunet_s_files_and_from_the_decathlon_s_stack(source, imported):
    write_pairs(source, "imagesTr/{}_0000.nii.gz", "labelsTr/{}.nii.gz", "imagesTr/{}_0001.nii.gz")
    write(source / "dataset.json", {"modality": {"0": "T2", "1": "ADC"}, "labels": NAMES})
    assert_holds_the_blocks(imported(), second=True)
    assert imported(image="adc").load("a").image.voxels.sum() == other_contrast(0).sum()
    for seed, name in enumerate("ab"):
        for number in range(2):
            (source / f"imagesTr/{name}_000{number}.nii.gz").unlink()
        save(source / f"imagesTr/{name}.nii.gz", np.stack([blocks(seed)[0], other_contrast(seed)], axis=-1))
    assert_holds_the_blocks(imported(), second=True)


def test_nnunet_s_regions_become_groups_and_its_ignore_label_is_marked(source, imported):
    nnunet(source)
    write(source / "dataset.json", {"labels": {"background": 0, "tumor": [4, 9], "core": [9], "ignore": 2035}})
    table = imported().table_file.read_text()
    rows = {row["index"]: row for row in _rows(table)}
    assert [(rows[index]["name"], rows[index]["groups"]) for index in "49"] == [
        ("tumor without core", "tumor"),
        ("core", "tumor"),
    ]
    assert [rows[index]["ignore"] == rows["2035"]["ignore"] for index in "49"] == [False, False]


def _rows(table):
    header, *rows = (line.split("\t") for line in table.splitlines())
    return [dict(zip(header, row, strict=True)) for row in rows]


@pytest.mark.parametrize("text", ["[1]", "{", '{"labels": 5}', '{"training": [{"image": 1}]}', '{"labels": {"a": -1}}'])
def test_a_malformed_dataset_json_is_named(text, source, imported):
    nnunet(source)
    write(source / "dataset.json", text)
    with pytest.raises(InputError, match=r"dataset\.json"):
        imported()


def test_maget_s_minc_files_keep_their_place_and_ids(source, imported):
    image, labels = blocks()
    labels[labels == 2035] = 6
    for name, voxels in (("brains/a.mnc", image), ("labels/a_labels.mnc", labels)):
        (source / "input/atlases" / name).parent.mkdir(parents=True)
        save_minc1(source / "input/atlases" / name, voxels, AFFINE)
    assert np.array_equal(ids_on_grid(imported(), "a"), labels)


def test_bids_sessions_are_atlases_and_labels_in_a_template_s_space_are_passed_over(source, imported):
    anat = "sub-1/ses-{0}/anat/sub-1_ses-{0}"
    write_pairs(source, f"{anat}_T1w.nii.gz", f"derivatives/x/{anat}_dseg.nii.gz", f"{anat}_T2w.nii.gz")
    save(source / f"derivatives/x/{anat.format('a')}_space-MNI152_dseg.nii.gz", blocks(4)[1])
    assert_holds_the_blocks(imported(source / "derivatives/x"), ("sub-1_ses-a", "sub-1_ses-b"), second=True)
    with pytest.raises(InputError, match="its labels have no scan"):
        imported(labels="MNI152")


def test_a_derivative_apart_from_its_scans_asks_for_them(source, imported):
    write_pairs(source, "raw/sub-{0}/anat/sub-{0}_T1w.nii.gz", "traced/sub-{0}/anat/sub-{0}_dseg.nii.gz")
    with pytest.raises(InputError, match="--scans"):
        imported(source / "traced")
    assert_holds_the_blocks(imported(source / "traced", scans=source / "raw"), ("sub-a", "sub-b"))


def test_bids_tables_that_disagree_on_an_id_are_refused(source, imported):
    bids(source)
    write(source / "derivatives/manual/sub-b/anat/sub-b_desc-manual_dseg.tsv", "index\tname\n4\tCore\n")
    with pytest.raises(InputError, match=r"id 4 is 'Left Lobe' in .* and 'Core' in"):
        imported()


def test_freesurfer_s_usual_names_go_to_its_own_segmentations_alone(source, imported, monkeypatch):
    monkeypatch.delenv("FREESURFER_HOME", raising=False)
    write_pairs(source, "{}/mri/norm.mgz", "{}/mri/aseg.mgz")
    write_pairs(source, "{}/mri/norm.mgz", "{}/mri/mine.mgz")
    assert names_of(imported())[4] == "Left-Lateral-Ventricle"
    assert names_of(imported(labels="mine.mgz"))[4] == "Label 4"


@pytest.mark.parametrize(
    ("image", "labels", "ids"),
    [
        ("{}_T1w.nii.gz", "{}_dseg.nii.gz", ("a", "b")),
        ("img{}.nii", "label{}.nii", ("1", "10")),
        ("volume-{}.nii", "segmentation-{}.nii", ("1", "2")),
        ("{}.nrrd", "{}-label.nrrd", ("p1", "p1_rescan")),
        ("{}_3.nii.gz", "{}_3_glm.nii.gz", ("1000", "1001")),
        ("{}.nii.gz", "{}_mask.nii.gz", ("a", "b")),
    ],
)
def test_a_flat_folder_pairs_by_the_usual_names(image, labels, ids, source, imported):
    write_pairs(source, image, labels, ids=ids)
    assert_holds_the_blocks(imported(), tuple(f"{name}_3" for name in ids) if "glm" in labels else ids)


def test_several_label_maps_of_one_scan_are_never_guessed_between(source, imported):
    write_pairs(source, "{}.nii.gz", "{}_seg_first.nii.gz")
    for name in "ab":
        save(source / f"{name}_seg_second.nii.gz", blocks(4)[1])
    with pytest.raises(SettingsError, match=r"seg_first, seg_second\. Choose one with --labels"):
        imported()
    assert_holds_the_blocks(imported(labels="first"))


def test_slicer_segmentations_are_matched_by_name(source, imported):
    for seed, (name, values) in enumerate({"a": (1, 2), "b": (2, 1)}.items()):
        image, labels = blocks(seed)
        save(source / f"{name}.nrrd", image)
        masks = {"Lobe": (values[0], labels == 4), "Core": (values[1], labels == 2035)}
        save_segmentation(source / f"{name}.seg.nrrd", masks)
    library = imported()
    core = next(label.id for label in library.table if label.name == "Core")
    for seed, name in enumerate("ab"):
        assert np.array_equal(ids_on_grid(library, name) == core, blocks(seed)[1] == 2035)


def test_a_scan_without_labels_is_left_out_with_a_warning(source, imported):
    flat(source)
    save(source / "c.nii.gz", blocks(2)[0])
    events = []
    assert imported(progress=Progress(events.append)).ids == ("a", "b")
    assert [event.text for event in events if event.kind == "warning"] == [
        "these have no such labels, and are left out: c."
    ]


def test_every_unusable_atlas_is_named_and_nothing_is_imported(source, imported, tmp_path):
    write_pairs(source, "{}.nii.gz", "{}_seg.nii.gz", ids="abcd")
    write(source / "c.nii.gz", "cut short")
    save(source / "d_seg.nii.gz", blocks(3)[1], AFFINE + np.eye(4, k=3) * 500)
    with pytest.raises(InputError, match=r"(?s)c: .*their data.c\.nii\.gz.*d: .*their data.d_seg.*--exclude c d"):
        imported()
    assert snapshot(tmp_path).keys() == {source.name / path for path in snapshot(source)}
    assert_holds_the_blocks(imported(exclude=["c", "d"]))


def test_a_cancelled_import_can_be_run_again(source, tmp_path):
    flat(source)
    progress = Progress(lambda event: event.fraction > 0.5 and progress.cancel())
    with pytest.raises(Cancelled):
        import_library(source, tmp_path / "library", progress=progress)
    assert import_library(source, tmp_path / "library").ids == ("a", "b")


def test_a_folder_with_content_is_never_imported_into(source, tmp_path):
    flat(source)
    before = snapshot(write_library(tmp_path / "library", ids="x"))
    with pytest.raises(InputError, match="not an empty folder"):
        import_library(source, tmp_path / "library")
    assert snapshot(tmp_path / "library") == before


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"layout": "spm"}, "Give --layout one of: ashs, "),
        ({"layout": "bids"}, r"holds no sub-\*"),
        ({"image": "flair"}, "has no scan 'flair'"),
        ({"exclude": "z"}, "has no atlas 'z'"),
        ({"exclude": ["a", "b"]}, "holds no labelled scan"),
    ],
)
def test_a_choice_that_the_source_lacks_is_refused(choices, message, source, imported):
    flat(source)
    with pytest.raises((InputError, SettingsError), match=message):
        imported(**choices)


def test_an_unknown_layout_lists_the_known_ones(source, imported):
    write(source / "notes.txt", "nothing")
    with pytest.raises(InputError, match=r"no layout that can be imported: ASHS atlases; .*atlases add"):
        imported()
