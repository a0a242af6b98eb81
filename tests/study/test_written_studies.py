"""What a study with a written law, measures or links says, before anything is integrated."""

import numpy as np
import phasebalance as pb
import pytest
from phasebalance.model.settings import parameters
from phasebalance.study.member_file import member_as_study
from phasebalance.study.study import Study

LAW = """
[law]
equations = '''
a' = omega + K * sum_j(sin(a_j - a - lag))
x' = -k * x
'''
angles = ["a", "lag"]
[integration]
duration = 1
"""
AGENTS = "[agents]\ncount = 3\na = 0\nx = 1\nK = 1\nk = 1\n"
GROUP = "[group]\nomega = 1\nlag = 0\n"
PLAIN = LAW + AGENTS + GROUP
BUILT_IN = "[integration]\nduration = 1\n[agents]\nheadings_deg = [0, 30]\ngains = 1\n"
VARIED = (
    "samples = 4\n"
    + LAW
    + """
[agents]
a_deg = [0, { values = [90, 45] }, { uniform = [-180, 180] }]
x = { normal = [5, 0.1] }
K = { cases = [[1, 2, 3], [4, 5, 6]] }
k = { linspace = [1, 2, 3] }
[group]
omega = { loguniform = [0.1, 1] }
lag_deg = { values = [10, 20] }
[network]
graph = { erdos_renyi = 0.6, copies = 2 }
period = { uniform = [0.1, 0.2] }
loss = { values = [0, 0.5] }
on_loss = "skip"
"""
)


def everyone(study):
    return study.members(np.arange(study.count))


def test_each_start_and_parameter_may_be_an_axis_or_a_draw():
    study = Study.load(VARIED)
    assert study.sizes() == {
        **{"sample": 4, "K_case": 2, "a_2": 2, "k_all": 3},
        **{"lag": 2, "link_loss": 2, "graph": 2},
    }
    shape = tuple(study.sizes().values())
    members = {name: v.reshape(*shape, -1) for name, v in everyone(study).items()}
    one = {name: values[3, 1, 1, 1, 0, 1, 1] for name, values in members.items()}
    np.testing.assert_allclose(one["initial_a"][:2], [0, np.pi / 4])
    np.testing.assert_equal([one["K"], one["k"]], [[4, 5, 6], [1.5] * 3])
    np.testing.assert_allclose([one["lag"], one["link_loss"]], [[np.pi / 18], [0.5]])
    assert 3 < np.abs(members["initial_a"][..., 2]).max() < np.pi
    for name in ("initial_x", "omega", "link_period", "noise_key"):
        assert len(np.unique(members[name])) == members[name].size


def test_moving_a_line_or_adding_a_comment_makes_no_other_study():
    line = "x = { normal = [5, 0.1] }\n"
    moved = VARIED.replace(line, "").replace("[agents]\n", "[agents]\n" + line)
    first, second = Study.load(VARIED), Study.load(moved.replace("* x\n", "* x  # decay\n"))
    assert first.differences(second) == []
    np.testing.assert_equal(everyone(first), everyone(second))


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [
        ("-k * x", "-2 * k * x", "law.equations"),
        ("[0.1, 1]", "[0.1, 2]", "group.omega"),
        ("[5, 0.1]", "[6, 0.1]", "agents.x"),
        ('"skip"', '"hold"', "network.on_loss"),
        ("[0, 0.5]", "[0, 0.6]", "network.loss"),
        ("samples = 4", "samples = 4\npaired = true", "paired"),
        ("[group]", '[measure]\nend = "final(x)"\n[group]', "measure.end"),
    ],
)
def test_whatever_changes_a_member_makes_another_study(old, new, key):
    (difference,) = Study.load(VARIED.replace(old, new)).differences(Study.load(VARIED))
    assert difference.startswith(key)


@pytest.mark.parametrize("sampler", ["random", "sobol"])
def test_paired_grid_points_share_their_draws_and_their_noise(sampler):
    text = f'paired = true\nsampler = "{sampler}"\n{VARIED}'
    study = Study.load(text)
    members = everyone(study)
    longer = everyone(Study.load(text.replace("[10, 20]", "[10, 20, 30]")))
    for name in ("initial_x", "omega", "link_period", "noise_key"):
        by_sample = members[name].reshape(4, study.points, -1)
        assert (by_sample == by_sample[:, :1]).all()
        assert len(np.unique(by_sample[:, 0, 0])) == 4
        np.testing.assert_equal(np.unique(longer[name]), np.unique(by_sample))
    index = np.array([200, 7, 201, 95])
    np.testing.assert_equal(study.members(index)["omega"], members["omega"][index])


def test_a_table_gives_starts_and_parameters(tmp_path):
    (tmp_path / "t.csv").write_text(
        "Trial;A 1 (deg);a2_deg;x;K_1;K_2;k_2;k_1;Omega;link_delay\n"
        "first;90°;180;7;1;2;4;3;0,5;0,1\nsecond;0;45;8;5;6;8;7;1,5;0,2\n",
        "utf-8",
    )
    (tmp_path / "s.toml").write_text(LAW + '[agents]\ntable = "t.csv"\n[group]\nlag = 0')
    study = Study.load(tmp_path / "s.toml")
    expected = {
        "initial_a": np.radians([[90, 180], [0, 45]]),
        "initial_x": [[7, 7], [8, 8]],
        "K": [[1, 2], [5, 6]],
        "k": [[3, 4], [7, 8]],
        **{"omega": [0.5, 1.5], "link_delay": [0.1, 0.2], "lag": [0, 0]},
    }
    np.testing.assert_equal(everyone(study), expected)
    assert study.coordinates()["trial"][1].tolist() == ["first", "second"]


def test_a_perfect_link_adds_nothing():
    ideal = Study.load(BUILT_IN + "control_delay = 0\n[network]\ndelay = 0\nloss = 0")
    assert everyone(ideal).keys() == {"initial_heading", "gain", "omega"}
    assert not ideal.is_general


def test_a_parameter_may_serve_a_claim_alone():
    study = Study.load(PLAIN + 'limit = 2\n[[claim]]\nid = "low"\nrequire = "max(final_x) < limit"')
    assert everyone(study)["limit"] == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("x = 1\n", ""), r"(?s)state x has no start.*x' = -k \* x\n +\^"),
        (PLAIN.replace("k = 1\n", ""), "k is unknown"),
        (PLAIN + "omeg = 2", "omeg is given, and nothing uses it; did you mean omega"),
        (PLAIN + "K = 2", r"K is given under \[agents\] and under \[group\]"),
        (PLAIN + "lag_deg = 2", "group.lag and group.lag_deg give the same"),
        (PLAIN + "x = 2", r"x is a state.*\[agents\]"),
        (PLAIN + "delay = 2", r"under \[network\]"),
        (PLAIN + "control_period = 2", r"held\(e, period\)"),
        (PLAIN + "θ = 2", "in quotes"),
        (PLAIN.replace("omega = 1", "omega = [1, 2, 3]"), r"goes under \[agents\]"),
        (PLAIN.replace("x = 1", "x_deg = 1"), "x is not an angle"),
        (PLAIN.replace("x = 1", "x = [1, 2]"), "numbers of agents differ"),
        (PLAIN.replace("count = 3\n", ""), "how many agents"),
        (PLAIN.replace("duration = 1", ""), "needs a duration"),
        (PLAIN.replace("duration", "tolerance = 1e-3\nduration"), "until"),
        (PLAIN + '[network]\nnormalise = "degree"', "mean_j"),
        (PLAIN + '[measure]\nm = "x"', "changes with time"),
        (PLAIN + '[measure]\nm = "final(x)"\nm_max = "highest(x)"', "m_max would name both"),
        (PLAIN.replace("omega", "rank"), "rank would name both"),
        (PLAIN + '[[claim]]\nid = "c"\nrequire = "always(x >"', "claim c, require"),
        (PLAIN + "[network]\nradius = 1", "radius needs positions"),
        (PLAIN + "[network]\nlink_delay = 1", "write delay"),
        (PLAIN + "[network]\ngraph = { edges = [[1, 4]] }", "from 1 to 3"),
        (PLAIN + "[chance]\nkey = 1", "no noise and no loss"),
        (BUILT_IN + "[group]\nK = 1", r"add \[law\]"),
        (BUILT_IN + "[network]\ndelay = { values = [1, -1] }", "network.delay cannot be negative"),
        (BUILT_IN + "[network]\ndelay = { normal = [1, 1] }", "six standard deviations"),
        (BUILT_IN + "[network]\nloss = 0.1", "give a period"),
        (BUILT_IN + "[network]\nperiod = 1\nloss = 30", "For 30 %, write 0.3"),
        (BUILT_IN + "[network]\nradius = 1", "give positions"),
        (BUILT_IN + "control_period = 0", "control_period must be positive"),
        (BUILT_IN.replace("duration = 1", 'method = "taylor"') + "control_delay = 1", "rk4"),
    ],
)
def test_a_mistake_is_refused_with_its_remedy(text, message):
    with pytest.raises(pb.InputError, match=message):
        Study.load(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("\na = 0", "\na = [0, 30, 60]"), "looks like degrees; if so, write a_deg"),
        ("paired = true\n" + PLAIN, "paired is ignored"),
        (BUILT_IN + "speeds = { uniform = [9, 11] }", "multiply it by about 100"),
    ],
)
def test_what_will_surprise_is_said(text, message):
    with pytest.warns(pb.StudyWarning, match=message):
        Study.load(text)


NOISY = (
    BUILT_IN
    + """law = [1, 0.5]
positions = { uniform = [0, 1] }
noise = { values = [0, 0.1] }
speeds = [1]
control_period = { uniform = [0.1, 0.2] }
[network]
graph = { edges = [[1, 2, 0.25]] }
normalise = "degree"
"""
)


@pytest.mark.parametrize(
    "text",
    [VARIED, VARIED.replace("omega =", '"ω" =').replace("omega", "ω"), NOISY],
    ids=["written", "greek", "built in"],
)
@pytest.mark.parametrize("index", [0, 95])
@pytest.mark.filterwarnings("ignore:.*looks like degrees")
def test_a_members_own_study_has_that_very_member(text, index):
    study = Study.load(text)
    member = study.members(np.array([index]))
    member["chance_white"] = np.random.default_rng(0).normal(size=(1, 40, 3))
    claims = [('a "quoted" id', "status == 0", None)]
    alone = Study.load(member_as_study(member, study.settings, claims))
    assert (alone.count, alone.file.claim[0].id) == (1, claims[0][0])
    assert alone.settings.graphs == (study.settings.graphs[member.pop("graph_index", [0])[0]],)
    assert (alone.settings.law, alone.settings.on_loss) == (
        study.settings.law,
        study.settings.on_loss,
    )
    np.testing.assert_equal(parameters(everyone(alone), alone.settings), member)


@pytest.mark.parametrize("name", ["claim_id", "counts_c"])
def test_a_parameter_may_not_have_the_name_of_a_tally(name):
    text = f"""law.equations = "x' = {name}"\nagents.x = 0\ngroup.{name} = 1\n"""
    with pytest.raises(pb.InputError, match="summary's tallies"):
        Study(text + "integration.duration = 1")


def test_the_period_of_held_noise_is_not_a_neighbours():
    with pytest.raises(pb.InputError, match="K_j is a neighbour's value"):
        Study("""law.equations = "x' = held_noise(K_j)"\nagents = { x = [0, 1], K = 1 }""")
