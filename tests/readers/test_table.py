"""Tables as people save them."""

import csv

import numpy as np
import phasebalance as pb
import pytest
from helpers import run
from phasebalance.study.study import Study

CLEAN = "trial,heading_1_deg,heading_2_deg,gain_1,gain_2\nZoë,-10.5,120,1.5,2\n=A1,0,90,3,-1\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def load(folder, table, more=""):
    (folder / "trials.csv").write_bytes(table if isinstance(table, bytes) else table.encode())
    (folder / "s.toml").write_text(
        "samples = 50\n" * ("error" in more) + f'[agents]\ntable = "trials.csv"\n{more}'
    )
    return Study.load(folder / "s.toml")


@pytest.mark.parametrize(
    "table",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,,,,\n", ",\n")),
        CLEAN.replace(",", "\t"),
        GERMAN,
        GERMAN.replace(";", "\t"),
        CLEAN.replace("1.5", '"1,5"').replace("-10.5", '"-10,5"'),
        "sep=;\n" + GERMAN,
        "Trials of May; second set, revised\n\n" + CLEAN,
        CLEAN.replace("heading_", "Heading ").replace("gain", "GAIN").replace("_deg", " (deg)"),
        CLEAN.replace(",", " ,\u00a0"),
        CLEAN.replace("-", "−"),
    ],
)
def test_every_form_gives_the_same_members(tmp_path, table):
    study = load(tmp_path, table)
    members = study.members(np.arange(study.count))
    np.testing.assert_allclose(np.degrees(members["initial_heading"]), [[-10.5, 120], [0, 90]])
    assert members["gain"].tolist() == [[1.5, 2], [3, -1]]
    assert study.coordinates()["trial"][1].tolist() == ["Zoë", "=A1"]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (CLEAN.replace(",3,", ",,"), "row 3, column gain_1: the cell is empty"),
        (CLEAN.replace(",-1\n", "\n"), "row 3, column gain_2: the cell is empty"),
        ("title\n\n" + CLEAN.replace("120", "n/a"), "row 4, column heading_2_deg"),
        (CLEAN.replace("120", "nan"), "row 2, column heading_2_deg"),
        (CLEAN.replace("1.5", "1,5"), "row 2, column 6"),
        (CLEAN.replace("1.5", '"1,500"'), "row 2, column gain_1"),
        (GERMAN.replace("1,5", "1.500").replace(",5", ""), "decimal or thousands"),
        (GERMAN.replace(";3;", ";3.5;"), "row 3, column gain_1"),
        (CLEAN.replace("gain_2", "gain_1"), "two columns"),
        (CLEAN.replace("gain_2", "gain_3"), "none missing"),
        (CLEAN.replace("gain_2", "gian_2"), "did you mean gain_2"),
        (CLEAN.replace("2_deg", "2"), "heading_2_deg or heading_2_rad"),
        (CLEAN.split("\n")[0], "no rows"),
        (CLEAN + "Total,-10.5,210,4.5,1", "row 4: 'Total' looks like a row of totals"),
        (CLEAN.replace("trial", "omega (rad/s)"), "name it just omega"),
        ("1,2,3\n", "no header"),
        (b"PK\x03\x04\x00\x00 a workbook", "is no .xlsx workbook"),
        (b"\xd0\xcf\x11\xe0\x00", "save it as .xlsx or CSV"),
        (b"\x89PNG\x00\x01\x02\x03", "not a text file"),
    ],
)
def test_what_is_unclear_is_refused_with_its_place(tmp_path, table, words):
    with pytest.raises(pb.InputError, match=words):
        load(tmp_path, table)


def test_a_table_combines_with_errors_and_axes_and_keeps_its_labels(cli, tmp_path):
    folder = tmp_path / "mes études"
    folder.mkdir()
    load(folder, CLEAN, "gain_error = 0.1\nomega = { values = [0, 1, 2] }")
    dataset = run(folder / "s.toml", "r.nc")
    assert dataset.sizes == {"sample": 50, "row": 2, "omega": 3, "agent": 2}
    assert dataset.trial.values.tolist() == ["Zoë", "=A1"]
    assert abs(dataset.gain[:, 1, :, 0] / 3 - 1).max() < 0.1
    assert cli("export", "r.nc", "--select", "trial==A1", "--select", "omega=1:2")[0] == 0
    with (tmp_path / "r.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 100
    assert {row["trial"] for row in rows} == {"'=A1"}
    gain = dataset.gain.values.reshape(-1, 2)
    assert all(float(row["gain_2"]) == gain[int(row["index"]), 1] < 0 for row in rows)


@pytest.mark.parametrize(
    "table", [CLEAN.replace("Zoë", "Зоя").encode("cp1251"), CLEAN.encode().replace(b"=", b"\xe9")]
)
def test_labels_that_may_be_garbled_get_a_warning(tmp_path, table):
    with pytest.warns(pb.StudyWarning, match="line 2.*save the file as UTF-8"):
        load(tmp_path, table)


def test_a_table_may_not_repeat_the_study(tmp_path):
    with pytest.raises(pb.InputError, match="in the table too"):
        load(tmp_path, CLEAN, "gains = 1")
