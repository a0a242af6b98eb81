import os
import pickle
import random
import time

import pytest
from phasebalance import InputError
from phasebalance.language.law import WrittenLaw, system_of
from phasebalance.language.syntax import parse_expression
from phasebalance.language.terms import AGENT, GROUP

CIRCLE = """
heading' = omega * (1 + K * (dx * cos(heading) + dy * sin(heading)))
x' = cos(heading)
y' = sin(heading)
dx = x - mean(x)     # from the centroid
dy = y - mean(y)
"""


def rates(text, *parameters):
    return dict(system_of(WrittenLaw(text), parameters).rates)


def test_a_law_lists_its_names_and_survives_pickling():
    law = WrittenLaw(CIRCLE, angles=["heading"], until="max(abs(heading' - omega)) < 1e-6")
    assert law.states == ("heading", "x", "y")
    assert law.helpers == ("dx", "dy")
    assert set(law.parameters) == {"omega", "K"}
    assert pickle.loads(pickle.dumps(law)) == law


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("dx/dt = -x^2", "x' = -(x**2)"),
        ("x′ = 2 × x − 1", "x' = (2*x) - 1"),
        ("x' = 2^-x^2", "x' = 2^(-(x^2))"),
        ("x' = 1 - x - 2 / x / 3", "x' = (1 - x) - ((2 / x) / 3)"),
        ("\ufeffx' = 1 +\r\n  x  # why\r\n  - 2\r\n", "x' = 1 + x - 2"),
        ("x' = a; a = b + 1; b = x", "x' = x + 1"),
        ("x' = 0 < x <= 1 or not x > 2", "x' = where((0 < x and x <= 1) or (not 2 < x), 1, 0)"),
        ("x' = sum_j(d)\nd = x_j - x", "x' = sum_j(x_j - x)"),
    ],
)
def test_spellings_that_mean_the_same(typed, plain):
    assert rates(typed) == rates(plain)


def test_any_name_can_be_a_parameter_and_a_declared_one_wins_over_an_agents():
    assert rates("θ' = lambda * I + noise + gamma", "lambda", "I", "noise", "gamma")
    assert rates("x' = k + k_1", "k")["x"].args[1].op == "of_agent"
    assert rates("x' = k + k_1", "k", "k_1")["x"].args[1].op == "parameter"


def test_a_measure_keeps_the_agents_unless_it_reduces_them():
    measures = (("each", "final(x)"), ("one", "highest(max(x)) - omega"))
    system = system_of(WrittenLaw(CIRCLE), ("K",), ("omega",), measures)
    assert [term.level for term in system.measures.values()] == [AGENT, GROUP]


@pytest.mark.parametrize(
    ("text", "line", "marked", "said"),
    [
        ("x' = 1\ny' = sine(x)", 2, "sine(x)", "did you mean sin?"),
        ("x' = 1\ny' = 2 * k", 2, "k", "did you mean K?"),
        ("x' = K * (x_j - x)\n", 1, "x_j", "inside sum_j"),
        ("x' = a\na = b + 1\nb = a", 2, "b", "a needs b needs a"),
        ("x' = 2 x\n", 1, "x", "write * for a product"),
        ("x' = (1 + x\ny' = 1", 1, "(", "never closed"),
        ("x'' = -x\n", 1, "x''", "no second derivatives"),
        ("x' = 1\nx' = 2", 2, "x'", "defined twice"),
        ("t' = 1\n", 1, "t'", "another name"),
        ("x' = K\nstatus' = 1", 2, "status'", "collides"),
        ("x' = K\nfinal_x' = 1", 2, "final_x'", "the end of x"),
        ("x' = sin(w)\nw = white_noise()", 1, "sin(w)", "not linear"),
        ("x' = w * w\nw = white_noise()", 1, "w * w", "not linear"),
        ("x' = delayed(x, x + 1)\n", 1, "x + 1", "must not change with time"),
        ("x' = where(x, 1, 2)\n", 1, "x", "neither true nor false"),
        ("x' = nearest\n", 1, "nearest", "needs positions"),
        ("x' = __import__('os')\n", 1, "'", "no meaning"),
    ],
)
def test_a_mistake_gets_its_line_a_mark_and_a_remedy(text, line, marked, said):
    with pytest.raises(InputError) as caught:
        rates(text, "K")
    message, shown, mark = str(caught.value).splitlines()
    assert f"line {line}:" in message
    assert said in message
    assert shown[mark.index("^") : len(mark)] == marked


def test_a_parameter_that_nothing_reads_is_refused():
    with pytest.raises(InputError, match="gamma is given, and nothing uses it"):
        rates("x' = -x", "gamma")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("x' = 1" + " " * 20_000, "20,000"),
        ("x' = " + "(" * 51 + "x" + ")" * 51, "50 levels"),
        ("x' = " + "-" * 5000 + "x", "50 levels"),
        ("x' = " + "x+" * 5000 + "x", "150 operations"),
        ("x' = 1\n" + "\n".join(f"h{n} = 1" for n in range(200)), "limit is 200"),
    ],
    ids=["long", "brackets", "signs", "sum", "names"],
)
def test_limits(text, said):
    with pytest.raises(InputError, match=said):
        WrittenLaw(text)


def test_helpers_that_double_stay_small():
    doubling = "\n".join(f"h{n + 1} = h{n} * h{n} + h{n}" for n in range(190))
    assert len(system_of(WrittenLaw(f"x' = h190\nh0 = x\n{doubling}")).terms) == 381


def test_mangled_text_is_read_or_refused_in_words():
    """FUZZ_SECONDS makes it run that long."""
    pieces = [*"()+-*/^,<>='\n#._ 0123456789", "²", "\0", "θ", "e", "_j", "_1", " and ", "not "]
    pieces += ["sum_j(", "mean(", "where(", "held(", "final(", "white_noise()", "nearest", "x'"]
    generator, read, tried = random.Random(0), 0, 0
    end = time.monotonic() + float(os.environ.get("FUZZ_SECONDS", 0))
    while tried < 1500 or time.monotonic() < end:
        texts = [CIRCLE, "always(min(nearest) > 0.2, 1, 2) or lowest(sum_j(x_j)) < K"]
        which = generator.randrange(2)
        for _ in range(generator.randint(1, 3)):
            text, place = texts[which], generator.randrange(len(texts[which]))
            rest = text[place + generator.randrange(4) :]
            texts[which] = text[:place] + generator.choice(pieces) + rest
        tried += 1
        try:
            parse_expression(texts[1])
            system_of(WrittenLaw(texts[0]), ("K",), ("omega",), (("m", texts[1]),))
            read += 1
        except InputError:
            pass
    assert 0 < read < tried
