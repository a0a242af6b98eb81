"""A typeset formula says what its text says."""

from xml.etree import ElementTree

import pytest
from phasebalance.language.typeset import typeset_equations, typeset_expression


def reading(element):
    """MathML as plain text, in which braces show what a fraction or a power holds."""
    parts = [reading(child) for child in element]
    forms = {"mfrac": "{{{}}}/{{{}}}", "msup": "{}^{{{}}}", "msub": "{}_{}", "munder": "{}_{} "}
    if element.tag in forms:
        return forms[element.tag].format(*parts)
    return " " if element.tag == "mspace" else (element.text or "") + "".join(parts)


@pytest.mark.parametrize(
    ("text", "read"),
    [
        ("a - (b - c) - (d * e)", "a−(b−c)−d e"),
        ("-(a + b) * (c + d)", "−(a+b) (c+d)"),
        ("(a + b) / (c * d)", "{a+b}/{c d}"),
        ("(-a)^2 - a^-b", "(−a)^{2}−a^{−b}"),
        ("(a^b)^c * (a / b)^2", "(a^{b})^{c} ({a}/{b})^{2}"),
        ("2 * 3 * (1 / 2) * speed * -x", "2⋅3⋅{1}/{2}⋅speed⋅(−x)"),
        ("K * sum_j(theta_j - theta) * x", "(K ∑_j (θ_j−θ)) x"),
        ("sum_j(x_j) / N < 2.5e-06", "{∑_j x_j}/{N}<2.5×10^{−6}"),
        ("always(a > 3, 5, 60)", "always_5≤t≤60 (a>3)"),
        ("not (a < 1 or b <= 2) and c != 3", "not(a<1orb≤2)andc≠3"),
    ],
)
def test_brackets_stay_where_they_matter(text, read):
    assert reading(ElementTree.fromstring(typeset_expression(text))) == read


def test_each_equation_has_a_row():
    table = ElementTree.fromstring(typeset_equations("x' = -k_1 * u  # <b>\nu = abs(x)"))
    assert [reading(row) for row in table.iter("mtr")] == ["{d x}/{dt}=−k_1 u", "u=|x|"]
