"""Study files and tables on the disk: their paths, their encodings, and workbooks."""

import datetime
import re
import warnings
import zipfile

import numpy as np
import openpyxl
import phasebalance as pb
import pytest
from helpers import assert_same_bits, run
from openpyxl.worksheet.table import Table
from phasebalance.kernel.vectors.jit import cache_folder
from phasebalance.study.study import Study

HEADER = ["site", "heading_1_deg", "heading_2_deg", "gain_1", "gain_2"]
ROWS = [HEADER, ["München, Süd", -10.5, 120, 1.125, 2], ["東京", 0, 90, 1 / 3, -1e-5]]
AGENTS = "[agents]\nheadings_deg = [0, 30, 60]\ngains = 1\n"


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load_csv(folder, label, encoding, named=None):
    (folder / "t.csv").write_text(f"{','.join(HEADER)}\n{label},0,90,1,2\n", encoding)
    key = f'table_encoding = "{named}"' if named else ""
    return Study.load(f'[agents]\ntable = "t.csv"\n{key}')


def sites(study):
    return study.coordinates()["site"][1].tolist()


@pytest.mark.parametrize(
    ("label", "encoding"),
    [
        ("München", "Mac Roman"),
        ("東京", "Shift JIS"),
        ("München", "cp850"),
        ("Zoë", "Windows-1252"),
    ],
)
def test_a_code_page_is_never_guessed_in_silence_and_can_be_named(tmp_path, label, encoding):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(
            (pb.StudyWarning, pb.InputError), match=r"line 2.*table_encoding"
        ) as told:
            load_csv(tmp_path, label, encoding)
    suggested = re.search(f"\"([\\w-]+)\" for '{label}'", str(told.value))[1]
    for name in (encoding, suggested):
        study = load_csv(tmp_path, label, encoding, name)
        assert sites(study) == [label]
    assert study.digest() == load_csv(tmp_path, label, "utf-8").digest()


def test_windows_1252_is_still_the_guess(tmp_path):
    with pytest.warns(pb.StudyWarning, match="a guess"):
        assert sites(load_csv(tmp_path, "Zoë", "cp1252")) == ["Zoë"]
    (tmp_path / "s.toml").write_text('title = "Étude à 30°"\n' + AGENTS, "cp1252", newline="\r")
    with pytest.warns(pb.StudyWarning, match="'Étude' in line 1"):
        assert Study.load("s.toml").file.title == "Étude à 30°"


def test_a_table_that_was_saved_again_as_utf_8(tmp_path):
    assert sites(load_csv(tmp_path, "München", "utf-8-sig", "cp850")) == ["München"]
    with pytest.warns(pb.StudyWarning, match="looks like UTF-8"):
        load_csv(tmp_path, "München", "utf-8", "cp850")


@pytest.mark.parametrize(
    ("named", "words"),
    [
        ("utf-8", "is not in utf-8"),
        ("klingon", "no known"),
        ("zlib", "no known"),
        ("idna", "no known"),
    ],
)
def test_a_wrong_encoding_is_refused(tmp_path, named, words):
    with pytest.raises(pb.InputError, match=words):
        load_csv(tmp_path, "München", "cp850", named)


def save_workbook(hidden=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save("t.xlsx")


def edit_sheet(pattern, replacement, sheet="xl/worksheets/sheet1.xml"):
    with zipfile.ZipFile("t.xlsx") as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    parts[sheet], count = re.subn(pattern, replacement, parts[sheet])
    assert count
    with zipfile.ZipFile("t.xlsx", "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)


def load_workbook(more=""):
    return Study.load(f'[agents]\ntable = "t.xlsx"\n{more}')


def test_a_workbook_gives_the_result_of_its_csv(tmp_path):
    shifted = [["Trials of May"], [], *([None, *row] for row in ROWS), []]
    save_workbook(hidden=["Old"], Notes=[["see the next sheet"]], Trials=shifted, Old=ROWS[:2])
    lines = (";".join(map(str, row)) for row in ROWS)
    (tmp_path / "t.csv").write_text("\n".join(lines).replace(".", ","), "utf-8")
    (tmp_path / "s.toml").write_text('[agents]\ntable = "t.xlsx"')
    result = run("s.toml")
    assert result.site.values.tolist() == ["München, Süd", "東京"]
    assert result.gain.values.tolist() == [[1.125, 2], [1 / 3, -1e-5]]
    (tmp_path / "t.xlsx").unlink()
    np.testing.assert_array_equal(pb.replay(result, 1).gain, [[1 / 3, -1e-5]])
    assert_same_bits(result, run('[agents]\ntable = "t.csv"'))


def test_among_several_tables_the_study_names_its_sheet():
    save_workbook(May=ROWS[:2], June=ROWS)
    with pytest.raises(pb.InputError, match='table_sheet = "May" or "June"'):
        load_workbook()
    with pytest.raises(pb.InputError, match="no sheet 'July'"):
        load_workbook('table_sheet = "July"')
    assert load_workbook('table_sheet = "june"').count == 2


def test_a_written_laws_table_is_found_behind_a_sheet_of_notes():
    save_workbook(Notes=[["measured in May"]], Starts=[["v_1", "v_2"], [1, 2], [3, 4]])
    study = Study.load("""
        law = { equations = "v' = -v" }
        agents = { table = "t.xlsx" }
        integration = { duration = 1 }
    """)
    assert study.members(np.arange(2))["initial_v"].tolist() == [[1, 2], [3, 4]]


def test_a_table_may_hold_nothing_but_the_columns_that_are_asked_for():
    save_workbook(Speeds=[["speed_1", "speed_2"], [1, 2], [2, 1]])
    study = load_workbook('table_columns = ["speeds"]\nheadings_deg = [0, 90]\ngains = 1')
    assert study.members(np.arange(2))["speeds"].tolist() == [[1, 2], [2, 1]]


def test_a_formula_gives_its_saved_value_and_a_date_is_only_a_label():
    day = datetime.datetime(2024, 5, 1)
    save_workbook(May=[HEADER, [day, 0, 90, 1, "=D2*3"]])
    with pytest.raises(pb.InputError, match=r"cell E2.*formula.*save"):
        load_workbook()
    edit_sheet(r"<v ?/>|<v></v>", "<v>3</v>")
    study = load_workbook()
    assert study.members(np.arange(1))["gain"].tolist() == [[1, 3]]
    assert sites(study) == ["2024-05-01"]
    save_workbook(May=[HEADER, ["a", 0, 90, day, 1]])
    with pytest.raises(pb.InputError, match="row 2, column gain_1: '2024-05-01' is not a plain"):
        load_workbook()


def test_a_zero_that_stands_in_for_a_formulas_value_is_refused():
    """As XlsxWriter stores it. Like openpyxl, it asks the next program to calculate."""
    save_workbook(May=[HEADER, ["a", 0, "=45*2", 1, 1]])
    edit_sheet(r"<v ?/>|<v></v>", "<v>0</v>")
    with pytest.raises(pb.InputError, match=r"cell C2.*recalculate"):
        load_workbook()
    edit_sheet('fullCalcOnLoad="1"', "", "xl/workbook.xml")
    assert load_workbook().members(np.arange(1))["initial_heading"].tolist() == [[0, 0]]


def test_a_merged_label_serves_each_of_its_rows_and_totals_are_no_member():
    rows = [["Ulm", 0, 90, 1, 1], [None, 0, 80, 1, 1], [None, 0, 70, 1, 1]]
    save_workbook(May=[HEADER, *rows, ["Ergebnis", 0, 240, 3, "=SUBTOTAL(109,E2:E4)"]])
    book = openpyxl.load_workbook("t.xlsx")
    book.active.merge_cells("A2:A3")
    book.active.add_table(Table(displayName="Trials", ref="A1:E5", totalsRowCount=1))
    book.save("t.xlsx")
    assert sites(load_workbook()) == ["Ulm", "Ulm", ""]


def test_a_sheet_that_understates_its_size_is_read_whole():
    save_workbook(May=ROWS)
    edit_sheet('ref="A1:E3"', 'ref="A1:E2"')
    assert load_workbook().count == 2


def test_a_tilde_is_the_home_directory(cli, tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(cache_folder().parent))  # keeps the compiled kernel
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(home))
    assert cli("new", "~/s.toml")[0] == 0
    (home / "t.csv").write_text("gain_1,gain_2\n1,2\n")
    (home / "s.toml").write_text('[agents]\nheadings_deg = [0, 90]\ntable = "~/t.csv"')
    assert Study.load("~/s.toml").count == 1
    assert cli("run", "~/s.toml", "--out=~/r.nc")[0] == 0
    assert cli("export", "~/r.nc", "-o", "~/r.csv")[0] == cli("compare", "~/r.nc", "~/r.nc")[0] == 0
    assert (home / "r.csv").exists()
    assert [path.name for path in tmp_path.iterdir()] == ["home"]


def test_a_tilde_with_no_home_directory(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("os.path.expanduser", lambda path: path)
    code, _, errors = cli("new", "~/s.toml")
    assert code == 2
    assert "no home directory" in errors
    assert cli("new", "~draft.toml")[0] == 0
    assert [path.name for path in tmp_path.iterdir()] == ["~draft.toml"]
