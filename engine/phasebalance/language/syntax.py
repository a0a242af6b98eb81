"""The parser: from text to a tree of nodes, each of which knows its place in the text."""

import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from phasebalance.errors import InputError
from phasebalance.text import PLAIN_MINUS

LONGEST = 20_000  # characters
DEEPEST = 50  # levels of brackets, signs and powers
_LONGEST_CHAIN = 150  # levels of the tree, in which each + of a long sum is one

KEYWORDS = ("and", "or", "not", "true", "false")
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")

_PLAIN = PLAIN_MINUS | str.maketrans("×·⋅∗’′‘´", "****''''")
_SPELLINGS = {"≤": "<=", "≥": ">=", "≠": "!=", "**": "^", "π": "pi"}
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_TOKEN = re.compile(
    rf"""(?P<newline>\r\n|[\n\r;])
    |(?P<space>[^\S\r\n]+|[\ufeff\u200b]|\#[^\r\n]*|\\\r?\n)
    |(?P<number>(?:{_DIGITS}\.?(?:{_DIGITS})?|\.{_DIGITS})(?:[eE][-+]?[0-9]+)?)
    |(?P<name>[^\W\d²³¹⁰-⁹][^\W²³¹⁰-⁹]*(?:'+(?:_j\b)?)?)
    |(?P<sign>\*\*|[<>=!]=|[-+*/^<>=(),≤≥≠])""",
    re.VERBOSE,
)
_GRAMMAR = "use names, numbers, + - * / ^, < <= > >= == !=, and, or, not"
_INSTEAD = {
    "&": "write and",
    "|": "write or, or abs(...)",
    "[": "write x_2 for agent 2's x, and x_j for a neighbour's",
    "°": "write rad(30) for 30 degrees",
    "²": "write ^2",
    "³": "write ^3",
    "!": "write not",
    "'": "put the prime right after a state's name, as in x'",
}


class Node(NamedTuple):
    """A piece of an expression, which is `text[start:end]`.

    Kinds, with what `name` holds: "number" (its digits), "name", "rate" (the state of `x'`),
    "call" (the function), "unary" (-, + or not), "binary" (+ - * / ^, and, or), and "compare"
    (one of COMPARISONS between each two `args`, with spaces between them).
    """

    kind: str
    name: str
    args: tuple["Node", ...]
    start: int
    end: int

    def walk(self) -> Iterator["Node"]:
        """This node and all below it, in the order of writing."""
        waiting = [self]
        while waiting:
            node = waiting.pop()
            yield node
            waiting.extend(reversed(node.args))


class Equation(NamedTuple):
    left: Node  # a "rate" for a state, and a "name" for a helper
    right: Node


class _Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


def mistake(text: str, place: Node | _Token, message: str) -> InputError:
    """An error that shows its line, with a mark under the place."""
    before = re.split(r"\r\n|[\n\r]", text[: place.start])
    left, right = before[-1], re.split(r"[\n\r]", text[place.start :])[0]
    left = left.lstrip() if len(left) <= 60 else "..." + left[-57:]
    line = "".join(sign if sign.isprintable() else " " for sign in left + right[:60])
    mark = " " * len(left) + "^" * max(1, min(place.end - place.start, len(right), 60))
    number = f"line {len(before)}: " if re.search(r"[\n\r]", text) else ""
    return InputError(f"{number}{message}\n    {line.rstrip()}\n    {mark}")


def parse_expression(text: str) -> Node:
    """The tree of one expression, which may run over several lines."""
    parser = _Parser(text, [token for token in _tokens(text) if token.kind != "newline"])
    node = parser.expression()
    parser.expect_end()
    return node


class BuiltInText(str):
    """Text that the product wrote. It may have any length, as a law of many harmonics does."""


def parse_equations(text: str) -> list[Equation]:
    """One equation a line. A line goes on within brackets, and before or after an operator."""
    return [_Parser(text, line).equation() for line in _lines(_tokens(text))]


def _tokens(text: str) -> list[_Token]:
    if len(text) > LONGEST and not isinstance(text, BuiltInText):
        raise InputError(
            f"it has {len(text):,} characters, and the limit is {LONGEST:,}; shorten it"
        )
    plain, tokens, start = text.translate(_PLAIN), [], 0
    while start < len(plain):
        found = _TOKEN.match(plain, start)
        if not found:
            odd = _Token("sign", plain[start], start, start + 1)
            remedy = _INSTEAD.get(odd.text, _GRAMMAR)
            raise mistake(text, odd, f"{odd.text!r} has no meaning here; {remedy}")
        if found.lastgroup != "space":
            word = _SPELLINGS.get(found[0], found[0])
            kind = "sign" if word in ("and", "or", "not") else str(found.lastgroup)
            tokens.append(_Token(kind, word, *found.span()))
        start = found.end()
    return tokens


def _lines(tokens: list[_Token]) -> list[list[_Token]]:
    lines: list[list[_Token]] = [[]]
    for token in tokens:
        if token.kind == "newline":
            lines.append([])
        else:
            lines[-1].append(token)
    joined: list[list[_Token]] = []
    for line in filter(None, lines):
        if joined and _goes_on(joined[-1], line):
            joined[-1] += line
        else:
            joined.append(line)
    return joined


def _goes_on(earlier: list[_Token], line: list[_Token]) -> bool:
    if any(token.text == "=" for token in line):
        return False
    return line[0].kind == "sign" or (earlier[-1].kind == "sign" and earlier[-1].text != ")")


class _Parser:
    """Recursive descent, with one method for each level of precedence."""

    def __init__(self, text: str, tokens: list[_Token]) -> None:
        end = tokens[-1].end if tokens else 0
        self._text, self._tokens = text, [*tokens, _Token("end", "", end, end + 1)]
        self._place = self._depth = 0

    @property
    def _next(self) -> _Token:
        return self._tokens[self._place]

    def _take(self) -> _Token:
        self._place += 1
        return self._tokens[self._place - 1]

    def equation(self) -> Equation:
        left = self._left_side()
        right = self.expression()
        self.expect_end()
        return Equation(left, right)

    def _left_side(self) -> Node:
        words, first = [token.text for token in self._tokens], self._next
        if words[1:4] == ["/", "dt", "="] and re.fullmatch(r"d[^\W\d]\w*", first.text):
            self._place = 4
            return Node("rate", first.text[1:], (), first.start, self._tokens[2].end)
        if first.kind != "name" or words[1] != "=":
            remedy = "write x' = ... for a state, or name = ... for a helper"
            raise mistake(self._text, first, f"this is not an equation; {remedy}")
        self._place = 2
        return self._name(first)

    def expect_end(self) -> None:
        if self._next.kind != "end":
            raise self._unexpected()

    def _unexpected(self) -> InputError:
        token = self._next
        if token.kind == "end":
            message = "it ends too early; finish the expression"
        elif token.text == "=":
            message = "= has no meaning here; write == to compare, and one equation on each line"
        elif token.text == ")":
            message = "cannot read this bracket; match the brackets, and fill them"
        elif token.kind != "sign" or token.text == "(":
            message = "an operator is missing before this; write * for a product"
        else:
            message = f"cannot read {token.text} here; {_GRAMMAR}"
        return mistake(self._text, token, message)

    def expression(self) -> Node:
        node = self._or()
        level = [node]
        for _ in range(_LONGEST_CHAIN):
            level = [argument for parent in level for argument in parent.args]
        if level:
            message = (
                f"it chains over {_LONGEST_CHAIN} operations; give some parts names as helpers"
            )
            raise mistake(self._text, level[0], message)
        return node

    def _nested(self, parse: Callable[[], Node]) -> Node:
        self._depth += 1
        if self._depth > DEEPEST:
            message = f"it is nested over {DEEPEST} levels deep; simplify it"
            raise mistake(self._text, self._next, message)
        node = parse()
        self._depth -= 1
        return node

    def _chain(self, signs: tuple[str, ...], parse: Callable[[], Node]) -> Node:
        left = parse()
        while self._next.text in signs:
            sign, right = self._take(), parse()
            left = Node("binary", sign.text, (left, right), left.start, right.end)
        return left

    def _prefixed(self, parse: Callable[[], Node]) -> Node:
        sign, operand = self._take(), self._nested(parse)
        return Node("unary", sign.text, (operand,), sign.start, operand.end)

    def _or(self) -> Node:
        return self._chain(("or",), self._and)

    def _and(self) -> Node:
        return self._chain(("and",), self._not)

    def _not(self) -> Node:
        if self._next.text == "not":
            return self._prefixed(self._not)
        sides, signs = [self._chain(("+", "-"), self._product)], []
        while self._next.text in COMPARISONS:
            signs.append(self._take().text)
            sides.append(self._chain(("+", "-"), self._product))
        if not signs:
            return sides[0]
        return Node("compare", " ".join(signs), tuple(sides), sides[0].start, sides[-1].end)

    def _product(self) -> Node:
        return self._chain(("*", "/"), self._power)

    def _power(self) -> Node:
        if self._next.text in ("-", "+"):
            return self._prefixed(self._power)
        base = self._atom()
        if self._next.text != "^":
            return base
        self._take()
        exponent = self._nested(self._power)
        return Node("binary", "^", (base, exponent), base.start, exponent.end)

    def _atom(self) -> Node:
        if self._next.kind in ("sign", "end") and self._next.text != "(":
            raise self._unexpected()
        token = self._take()
        if token.kind == "number":
            if not math.isfinite(float(token.text)):
                raise mistake(self._text, token, "this number is too large; stay below 1e308")
            return Node("number", token.text, (), token.start, token.end)
        if token.text == "(":
            inner = self._nested(self._or)
            return inner._replace(start=token.start, end=self._close(token))
        if self._next.text != "(":
            return self._name(token)
        bracket = self._take()
        arguments = [] if self._next.text == ")" else [self._nested(self._or)]
        while self._next.text == ",":
            self._take()
            if self._next.text != ")":
                arguments.append(self._nested(self._or))
        return Node("call", token.text, tuple(arguments), token.start, self._close(bracket))

    def _close(self, bracket: _Token) -> int:
        if self._next.kind == "end":
            raise mistake(self._text, bracket, "this bracket is never closed; match the brackets")
        if self._next.text != ")":
            raise self._unexpected()
        return self._take().end

    def _name(self, token: _Token) -> Node:
        if "''" in token.text:
            remedy = "give the first a name, as in x' = v and v' = ..."
            raise mistake(self._text, token, f"there are no second derivatives; {remedy}")
        kind = "rate" if "'" in token.text else "name"
        return Node(kind, token.text.replace("'", ""), (), token.start, token.end)
