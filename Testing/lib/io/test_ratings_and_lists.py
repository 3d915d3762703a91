import pytest

from MultiAtlasSegLib import InputError, Progress
from MultiAtlasSegLib.io.ratings import match_ratings, read_ratings
from MultiAtlasSegLib.io.scan_lists import ListedScan, read_listed_scans
from MultiAtlasSegLib.study.inputs import find_scans


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("scan,subject,session,mask,measure_FA,age\na.nii,007,m 6,m.nii,fa.nii,61\nb.nii,,,,,\n", "utf-8"),
        (
            "My study;;;;\r\nParticipant ID;Session;Scan;Mask;Measure FA\r\n"
            "007;m 6;a.nii;m.nii;fa.nii\r\n;n/a;b.nii;NA;-\r\n",
            "utf-8-sig",
        ),
        ("mask\tmeasure_FA\tscan\tsubject\tsession\nm.nii\t fa.nii\ta.nii\t007\tm 6\n\n\t\tb.nii\n", "utf-16"),
    ],
)
def test_a_lists_optional_columns_are_read_as_spreadsheets_save_them(tmp_path, text, encoding):
    (tmp_path / "list.csv").write_bytes(text.encode(encoding))
    assert read_listed_scans(tmp_path / "list.csv", Progress()) == [
        ListedScan(tmp_path / "a.nii", "007", "m 6", {"mask": tmp_path / "m.nii"}, {"FA": tmp_path / "fa.nii"}),
        ListedScan(tmp_path / "b.nii"),
    ]


def test_a_misspelt_column_is_warned_of(tmp_path):
    (tmp_path / "list.csv").write_text("scan,lesions,age\na.nii,l.nii,3\n")
    events = []
    assert read_listed_scans(tmp_path / "list.csv", Progress(events.append)) == [ListedScan(tmp_path / "a.nii")]
    assert len(events) == 1 and "call it 'lesion'" in events[0].text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("scan,mask,Mask\na.nii,m.nii,n.nii\n", "two columns mean 'mask'"),
        ("scan,subject\na.nii,Doe, J\n", "line 2: it has more cells"),
        ("scan,mask\na.nii,m.nii\na.nii,n.nii\n", "listed twice"),
        ("scan,mask\nseveral,m.nii\n", "holds 2 scans"),
    ],
)
def test_an_ambiguous_list_is_refused(tmp_path, text, message):
    (tmp_path / "several").mkdir()
    for name, content in {"list.csv": text, "several/a.nii": "a", "several/b.nii": "b"}.items():
        (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        find_scans([tmp_path / "list.csv"], tmp_path / "out")


def test_ratings_find_their_scans_after_a_spreadsheet_has_changed_the_names(tmp_path):
    (tmp_path / "ratings.csv").write_text("Rating;Scan;note\nPASS;7;fine\nedit;Bob\n;c\nfail;1\n")
    ratings = read_ratings(tmp_path / "ratings.csv")
    assert match_ratings(ratings, ["007", "bob", "c", "01", "001"]) == ({"007": "pass", "bob": "edit"}, ["1"])


@pytest.mark.parametrize(
    ("text", "message"), [("a,pass\n", "lacks the columns"), ("scan,rating\na,pass\na,fail\n", "both pass and fail")]
)
def test_unclear_ratings_are_refused(tmp_path, text, message):
    (tmp_path / "ratings.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_ratings(tmp_path / "ratings.csv")
