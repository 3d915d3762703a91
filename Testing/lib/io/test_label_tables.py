import csv

import pytest

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.labels import CSF, GREY, Label, LabelTable
from MultiAtlasSegLib.io.label_tables import read_label_table, write_label_table
from MultiAtlasSegLib.io.limits import MAX_LABELS
from support.image_files import Warnings

EXPECTED = LabelTable([Label(4, "3rd-Ventricle", (120, 18, 134)), Label(2035, "Insula", (255, 192, 32))])
FORMATS = {
    "BIDS": "index\tname\tabbreviation\tcolor\n0\tBackground\tn/a\tn/a\n4\t3rd-Ventricle\tV3\t#781286\n"
    "2035\tInsula\tIn\t#FFC020\n",
    "CSV": 'Name,ID,Colour\nInsula,2035,"255, 192, 32"\n3rd-Ventricle,4,"120, 18, 134"\n',
    "CSV without a header": "4,3rd-Ventricle,120,18,134\n2035,Insula,255,192,32\n",
    "semicolons": "INDEX;NAME;COLOR\n4;3rd-Ventricle;#781286\n2035;Insula;#ffc020\n",
    "title and empty rows": "Our labels, 2024;;\n;;\n Index ; Name ;Color\n\n4;3rd-Ventricle;#781286\n;;\n"
    "2035;Insula ;#ffc020\n;;\n",
    "numbered title": "2024 protocol,,\nindex,name,color\n4,3rd-Ventricle,#781286\n2035,Insula,#ffc020\n",
    "Excel's hint": "sep=|\nindex|name|color\n4|3rd-Ventricle|#781286\n2035|Insula|#ffc020",
    "numbered rows": "No.,Label,Name,Color\n1,4,3rd-Ventricle,#781286\n2,2035,Insula,#ffc020\n",
    "value and label": "label,value,hex\n3rd-Ventricle,4,781286\nInsula,2035,ffc020\n",
    "pandas": ",index,name,color\n0,4.0,3rd-Ventricle,#781286\n1,2035.0,Insula,#ffc020\n",
    "TSV with spaces for tabs": "index  name           color\n4      3rd-Ventricle  #781286\n"
    "2035   Insula         #ffc020\n",
    "FreeSurfer": "#$Id: LUT, v 1 $\n\n#No. Label Name:   R   G   B   A\n\n0 Unknown 0 0 0 0\n"
    "4   3rd-Ventricle \t120 18  134 0\n"
    "# cortex, right\n2035\tInsula\t255\t192\t32\t0 # Desikan\n",
    "FreeSurfer with tissue types": "4 3rd-Ventricle 120 18 134 0 3\n2035 Insula 255 192 32 0 1\n",
    "ITK-SNAP": "########\n# IDX   -R-  -G-  -B-  -A--  VIS MSH  LABEL\n"
    '    0     0    0    0        0  0  0    "Clear Label"\n'
    '    4   120   18  134        1  1  1    "3rd-Ventricle"\n 2035   255  192   32     0.50  1  0    "Insula"\n',
    "Slicer": "# Color table file a.ctbl\n# 3 values\n0 Background 0 0 0 0\n4 3rd-Ventricle 120 18 134 255\n"
    "2035 Insula 255 192 32 255\n",
    "Slicer CSV": '"LabelValue","Name","Color_R","Color_G","Color_B","Color_A","Category_CodeValue"\n'
    '4,"3rd-Ventricle",120,18,134,255,1\n2035,"Insula",255,192,32,255,1\n',
}


def read(tmp_path, text, encoding="utf-8", progress=None):
    (tmp_path / "labels.txt").write_bytes(text.encode(encoding))
    return read_label_table(tmp_path / "labels.txt", progress=progress)


@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_gives_the_same_labels_in_every_encoding_and_line_ending(tmp_path, kind):
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"):
        for newline in ("\n", "\r\n", "\r"):
            assert read(tmp_path, FORMATS[kind].replace("\n", newline), encoding) == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        "1 Area 4, left\n2 Area 6, left\n",
        "1\tArea 4, left\n2\tArea 6, left\n",
        "label;name\n1;Area 4, left\n2;Area 6, left\n",
    ],
)
def test_names_may_hold_spaces_commas_and_numbers(tmp_path, text):
    assert read(tmp_path, text) == LabelTable([Label(1, "Area 4, left"), Label(2, "Area 6, left")])


def test_a_legacy_code_page_is_read_with_a_warning_that_shows_the_guess(tmp_path):
    heard = Warnings()
    assert read(tmp_path, "index;name\n1;Noyau caud\u00e9\n", "cp1252", heard).by_id(1).name == "Noyau caud\u00e9"
    assert ["line 2 reads '1;Noyau caud\u00e9'" in text for text in heard.texts] == [True]


def test_lines_in_utf8_survive_a_line_in_a_code_page(tmp_path):
    (tmp_path / "a.csv").write_bytes("index,name\n1,\u6d77\u9a6c\n".encode() + "2,caud\u00e9\n".encode("cp1252"))
    names = [label.name for label in read_label_table(tmp_path / "a.csv", progress=Warnings())]
    assert names == ["\u6d77\u9a6c", "caud\u00e9"]


def test_tissues_and_initial_ids_are_read(tmp_path):
    table = read(
        tmp_path, "index\tname\ttissue\tInitial Index\n1\ta\tGray matter\t17, 53\n2\tb\t1\t4\n3\tNone\tn/a\t\n"
    )
    assert list(table) == [Label(1, "a", None, GREY, (17, 53)), Label(2, "b", None, CSF, (4,)), Label(3, "None")]


@pytest.mark.parametrize(
    "text",
    [
        "index\tname\tgroups\tignore\tterminology\n1\ta\tLobe; Grey, deep;\t\tT~SCT^1^A\n2\tb\tn/a\tyes\t\n",
        'Index;Name;Groups;Ignore;Terminology\n1;a;"Lobe;Grey, deep;Lobe";FALSCH;T~SCT^1^A\n2;b;;WAHR;\n',
    ],
)
def test_groups_ignore_and_terminology_are_read_and_written(tmp_path, text):
    table = read(tmp_path, text)
    assert list(table) == [
        Label(1, "a", groups=("Lobe", "Grey, deep"), terminology="T~SCT^1^A"),
        Label(2, "b", ignore=True),
    ]
    for name in ("again.tsv", "again.csv"):
        write_label_table(table, tmp_path / name)
        assert read_label_table(tmp_path / name) == table


@pytest.mark.parametrize("name", ["labels.tsv", "labels.csv"])
def test_a_written_table_is_read_back_and_no_name_is_a_formula(tmp_path, name):
    names = ["=1+1", "'=a", "@x", "-2 mm", "<script>", 'a "b", c; d', "#1", "\u6d77\u9a6c", "12"]
    table = LabelTable(
        [Label(614454277, "a", (0, 1, 2), GREY, (3, 4)), *(Label(i + 1, n) for i, n in enumerate(names))]
    )
    write_label_table(table, tmp_path / name)
    assert read_label_table(tmp_path / name) == table
    with (tmp_path / name).open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file, delimiter="," if name.endswith("csv") else "\t"))
    assert [row["name"] for row in rows[:4]] == ["'=1+1", "''=a", "'@x", "'-2 mm"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "names no label"),
        ("index,name\n", "names no label"),
        ("index,name\n1,a\n1,b\n", "line 3: the index 1 is already that of 'a'"),
        ("index,name\n1,a\n2.5,b\n", "line 3: the index '2.5' is not a whole number"),
        ("index;name\n1.000;a\n", "line 2: the index '1.000'"),
        ("index,name\n6.14454E+08,a\n", "in plain digits"),
        ("index,label,name\n0,17,a\n1,53,b\n", "two columns of ids that differ"),
        ("index,name\n-1,a\n", "line 2: the index '-1'"),
        ("index,name\n1,Putamen, left\n", "line 2: it has more cells than the header"),
        ('index,name\n1,"a\n2,b\n3,c\n', "line 2: a quotation mark is not closed"),
        ("index,name,color\n1,a,300 0 0\n", "line 2: the colour"),
        ("index,name,tissue\n1,a,bone\n", "line 2: the tissue 'bone'"),
        ("index,name,ignore\n1,a,perhaps\n", "line 2: the column ignore holds 'perhaps'"),
        ("1 a 1 2 3 0\n2 b 1 2 3 0\nthree c 1 2 3 0\n", "line 3"),
        ("PK\x03\x04", "Save it as 'CSV UTF-8'"),
        ("a\0\0\0\0\0b", "not a text file"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_line(tmp_path, text, cause):
    with pytest.raises(InputError, match=f"labels.txt.*{cause}"):
        read(tmp_path, text)


def test_a_table_is_read_up_to_the_limit_and_refused_past_it(tmp_path):
    text = "index\tname\n" + "".join(f"{index}\tLabel {index}\n" for index in range(MAX_LABELS + 1))
    assert len(read(tmp_path, text)) == MAX_LABELS
    with pytest.raises(InputError, match="more than the limit"):
        read(tmp_path, text + "99999\tOne more\n")
