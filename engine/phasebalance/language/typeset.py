"""Equations as MathML, which browsers and notebooks typeset with no script and no network."""

import re
from html import escape

from phasebalance.language.syntax import Node, parse_equations, parse_expression
from phasebalance.language.terms import OVER_TIME
from phasebalance.text import GREEK

# How tightly each kind of node holds together. One that is looser than its place gets brackets.
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _FRACTION, _POWER, _ATOM = range(9)
_BINARY = {"or": _OR, "and": _AND, "+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _FRACTION, "^": _POWER}
_SIGNS = {"-": "−", "<=": "≤", ">=": "≥", "==": "=", "!=": "≠"}
_SUMS = {"sum": "agents", "sum_j": "j", "sum_m": "m"}  # m numbers a built-in law's harmonics
_THIN_SPACE = '<mspace width="0.17em"></mspace>'


def typeset_equations(text: str) -> str:
    """A law's equations, one a row, with their equals signs in line."""
    rows = []
    for left, right in parse_equations(text):
        sides = _cell(_math(left), "right"), _cell(_row(_sign("="), _math(right)), "left")
        rows.append(_tag("mtr", *sides))
    return f'<math display="block"><mtable displaystyle="true">{"".join(rows)}</mtable></math>'


def typeset_expression(text: str) -> str:
    """A measure or a requirement, for use within a line."""
    return f'<math displaystyle="true">{_math(parse_expression(text))}</math>'


def _tag(name: str, *parts: str) -> str:
    return f"<{name}>{''.join(parts)}</{name}>"


def _row(*parts: str) -> str:
    return _tag("mrow", *parts)


def _cell(content: str, side: str) -> str:
    # Chromium aligns a cell's content only by its own name for the side.
    style = f"text-align:{side};text-align:-webkit-{side};padding:0.3em 0"
    return f'<mtd columnalign="{side}" style="{style}">{content}</mtd>'


def _sign(sign: str) -> str:
    if sign.isalpha():
        return f'<mo lspace="0.5em" rspace="0.5em">{sign}</mo>'
    return _tag("mo", escape(_SIGNS.get(sign, sign)))


def _fenced(content: str, left: str = "(", right: str = ")") -> str:
    is_tall = re.search("<mfrac>|<munder>|<mtable", content)
    fence = f'<mo stretchy="{"true" if is_tall else "false"}" lspace="0" rspace="0">{{}}</mo>'
    return _row(fence.format(left), content, fence.format(right))


def _tightness(node: Node) -> int:
    match node.kind, node.name:
        case "binary", sign:
            return _BINARY[sign]
        case "unary", sign:
            return _NOT if sign == "not" else _SUM
        case "compare", _:
            return _COMPARISON
        case "call", name if name in _SUMS:
            return _PRODUCT
        case "number", digits if "e" in digits.lower():
            return _PRODUCT
        case "rate", _:
            return _FRACTION
    return _ATOM


def _at_least(tightness: int, node: Node) -> str:
    return _math(node) if _tightness(node) >= tightness else _fenced(_math(node))


def _math(node: Node) -> str:
    match node.kind:
        case "number":
            return _number(node.name)
        case "name":
            return _name(node.name)
        case "rate":
            d = '<mi mathvariant="normal">d</mi>'
            return _tag("mfrac", _row(d, _THIN_SPACE, _name(node.name)), _row(d, _name("t")))
        case "unary":
            least = _COMPARISON if node.name == "not" else _PRODUCT
            return _row(_sign(node.name), _at_least(least, node.args[0]))
        case "compare":
            first, *others = (_at_least(_SUM, side) for side in node.args)
            links = zip(node.name.split(), others, strict=True)
            return _row(first, *(_sign(sign) + side for sign, side in links))
        case "call":
            return _call(node)
    return _binary(node)


def _number(digits: str) -> str:
    mantissa, _, exponent = digits.replace("_", "").lower().partition("e")
    if not exponent:
        return _tag("mn", mantissa)
    exponent = re.sub(r"^\+?(-?)0*(?=[0-9])", r"\1", exponent).replace("-", "−")
    power = _tag("msup", _tag("mn", "10"), _tag("mn", exponent))
    return power if mantissa == "1" else _row(_tag("mn", mantissa), _sign("×"), power)


def _name(name: str) -> str:
    """`omega_max` gets a subscript, and `off_circle` stays one name."""
    stem, _, suffix = name.rpartition("_")
    is_index = suffix == "j" or suffix.isdigit()
    if stem and suffix and (is_index or len(GREEK.get(stem, stem)) == 1):
        return _tag("msub", _name(stem), _tag("mn", suffix) if suffix.isdigit() else _name(suffix))
    return _tag("mi", escape(GREEK.get(name, name)))


def _binary(node: Node) -> str:
    left, right = node.args
    tightness = _BINARY[node.name]
    if node.name == "/":
        return _tag("mfrac", _math(left), _math(right))
    if node.name == "^":
        return _tag("msup", _at_least(_ATOM, left), _math(right))
    if node.name == "*":
        return _product(left, right)
    return _row(_at_least(tightness, left), _sign(node.name), _at_least(tightness + 1, right))


def _product(left: Node, right: Node) -> str:
    last = left.args[1] if left[:2] == ("binary", "*") else left
    ending = last
    while ending[:2] in (("binary", "*"), ("unary", "-")):
        ending = ending.args[-1]
    if ending.kind == "call" and ending.name in _SUMS:  # which would swallow the next factor
        first = _fenced(_math(left))
    else:
        first = _math(left) if left[:2] == ("unary", "-") else _at_least(_PRODUCT, left)
    second = _at_least(_PRODUCT, right)
    # Side by side, words would run together, and numbers read as one or as a mixed fraction.
    has_word = any(_is_word(side) for side in (last, right))
    starts_with_number = re.match("(<mrow>|<msup>|<mfrac>)*<mn>", second)
    return _row(first, _sign("⋅") if has_word or starts_with_number else _THIN_SPACE, second)


def _is_word(node: Node) -> bool:
    stem, *_ = node.name.split("_")
    return node.kind == "name" and len(GREEK.get(stem, stem)) > 1


def _call(node: Node) -> str:
    arguments = [_math(argument) for argument in node.args]
    match node.name, arguments:
        case "sqrt", [inner]:
            return _tag("msqrt", inner)
        case "abs", [inner]:
            return _fenced(inner, "|", "|")
        case name, [_] if name in _SUMS:
            sign = _tag("munder", _sign("∑"), _tag("mi", _SUMS[name]))
            return _row(sign, _at_least(_PRODUCT, node.args[0]))
        case name, [inner, start, end] if name in OVER_TIME:
            window = _row(start, _sign("<="), _name("t"), _sign("<="), end)
            return _row(_tag("munder", _name(name), window), _fenced(inner))
        case "where", [condition, then, otherwise]:
            cases = (
                (then, _row(_sign("if"), condition)),
                (otherwise, _row(_sign("otherwise"))),
            )
            rows = (_tag("mtr", *(_cell(part, "left") for part in case)) for case in cases)
            return _fenced(_tag("mtable", *rows), "{", "}")
    return _row(_name(node.name), _fenced(_sign(",").join(arguments)))
