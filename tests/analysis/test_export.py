"""Results as CSV."""

import numpy as np
import pandas as pd
from helpers import ERRORS, RICH, SUMMARY, run


def test_an_export_is_a_table_that_gives_the_same_members(cli, tmp_path):
    gains = "gains = { cases = [[1, 2, 3], [3, 1, 1]] }\ngain_scale = { values = [1, 2] }"
    dataset = run(ERRORS.replace("gains = 1", gains), "r.nc", samples=2)
    assert cli("export", "r.nc")[0] == 0
    again = run('[agents]\ntable = "r.csv"')
    np.testing.assert_allclose(
        again.final_heading, dataset.final_heading.values.reshape(-1, 3), atol=1e-12
    )
    assert cli("export", "r.nc")[0] == 2


def test_exports_of_summaries_and_trajectories(cli):
    summary, full = run(SUMMARY + ERRORS, "s.nc"), run(RICH, "r.nc")
    assert cli("export", "s.nc")[0] == cli("export", "r.nc", "--select", "time=1")[0] == 0
    table = pd.read_csv("s.csv")
    assert table["count_settled"].tolist() == [300] * 6
    np.testing.assert_allclose(
        table["reference_direction_mean_deg"],
        np.degrees(summary.reference_direction_mean).values.ravel(),
    )
    np.testing.assert_allclose(
        pd.read_csv("r.csv")["recorded_x_2"], full.x.sel(time=1, agent=2).values.ravel()
    )


def test_a_label_with_a_variables_name_is_kept_beside_it(cli, tmp_path):
    labels = ["final_heading_2_deg", "reference_direction_deg", "settling_time", "tilt", "tilt_deg"]
    header = ",".join(["heading_1_deg", "heading_2_deg", "gain_1", "gain_2", *labels])
    (tmp_path / "t.csv").write_text(f"{header}\n0,90,1,1,a,b,c,d,e\n")
    run('[agents]\ntable = "t.csv"', "r.nc")
    assert cli("export", "r.nc")[0] == 0
    row = pd.read_csv("r.csv").iloc[0]
    assert [row.get(f"table_{name}", row[name]) for name in labels] == list("abcde")
    np.testing.assert_allclose([row.reference_direction_deg, row.final_heading_2_deg], [-45, 135])
