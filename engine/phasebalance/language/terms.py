"""Terms: what an expression means, as a graph in which equal parts are one object.

Each term belongs to the group, to an agent or to an edge. These are the operators:

    leaves        number, time, count, agent, link_weight; state, initial and parameter, with their
                  name as `value`; white_noise and held_noise(period), with their place
    arithmetic    add, sub, mul, div, pow, neg, minimum, maximum, where, and FUNCTIONS
    conditions    less, at_most, equal, and, or, not
    neighbours    neighbour(e) is the sender's e; OVER_NEIGHBOURS; nearest(x, y[, z])
    the group     OVER_AGENTS; of_agent(e), with the agent's number as `value`
    memory        delayed(e, delay), held(e, period)
    measures      final(e), and the other OVER_TIME(e[, from, to]); within them, rate(e) marks the
                  right side of a state's equation, with the state's name as `value`

A condition that serves as a number is written where(condition, 1, 0).
"""

import threading
import zlib
from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import Any
from weakref import WeakValueDictionary


class Level(IntEnum):
    """What has a value of its own."""

    GROUP = 0
    AGENT = 1
    EDGE = 2  # an agent, and one whom it hears
    PAIR = 3  # an agent and any other; only the compiler makes these


GROUP, AGENT, EDGE, PAIR = Level

_OF_ONE = "abs sqrt exp log sin cos tan tanh asin acos atan sign deg rad wrap"
FUNCTIONS = dict.fromkeys(_OF_ONE.split(), 1) | {"atan2": 2, "hypot": 2, "clip": 3}
"""Each with its number of arguments."""

OVER_AGENTS = ("sum", "mean", "min", "max")
OVER_NEIGHBOURS = ("sum_j", "mean_j", "min_j", "max_j")
OF_CONDITIONS = ("first_time", "last_time", "always", "eventually")
OVER_TIME = ("final", "lowest", "highest", "average", "integral", *OF_CONDITIONS)
CONDITIONS = ("less", "at_most", "equal", "and", "or", "not", "always", "eventually")
NOISES = ("white_noise", "held_noise")

_LEVELS = {
    **dict.fromkeys((*OVER_AGENTS, "of_agent"), GROUP),
    **dict.fromkeys((*OVER_NEIGHBOURS, *NOISES, "state", "initial", "agent", "nearest"), AGENT),
    **dict.fromkeys(("neighbour", "link_weight"), EDGE),
}
_KEEP_THEIR_KIND = ("neighbour", "of_agent", "delayed", "held", "final")


class Term:
    """An operator with its arguments. Equal terms are identical, so `is` compares them.

    `moves` says whether it changes with time. `digest` follows from the structure alone, and so
    orders terms alike in every process.
    """

    __slots__ = ("__weakref__", "args", "digest", "level", "moves", "op", "value")
    op: str
    args: tuple["Term", ...]
    value: Any
    level: Level
    moves: bool
    digest: int

    def __new__(
        cls,
        op: str,
        *args: "Term",
        value: Any = None,
        level: Level | None = None,
        moves: bool | None = None,
    ) -> "Term":
        if level is None:
            level = _LEVELS[op] if op in _LEVELS else max((a.level for a in args), default=GROUP)
        if moves is None:
            moves = op in ("state", "time", *NOISES) or any(a.moves for a in args)
            moves = moves and op not in OVER_TIME
        key = (op, args, value, level, moves)
        with _making:
            if (term := _made.get(key)) is None:
                term = _made[key] = super().__new__(cls)
                term.op, term.args, term.value, term.level, term.moves = key
                own = zlib.crc32(f"{op} {value} {int(level)}".encode())
                term.digest = hash((own, *(a.digest for a in args)))
        return term

    @property
    def is_condition(self) -> bool:
        term = self
        while term.op in _KEEP_THEIR_KIND:
            term = term.args[0]
        return term.op in CONDITIONS

    def __repr__(self) -> str:
        shown = [a.op for a in self.args] + ([] if self.value is None else [repr(self.value)])
        return f"{self.op}({', '.join(shown)})"


_made: WeakValueDictionary[Any, Term] = WeakValueDictionary()
_making = threading.RLock()


def number(value: float) -> Term:
    return Term("number", value=float(value) + 0.0)


def in_order(terms: Iterable[Term], stop: Callable[[Term], bool] | None = None) -> list[Term]:
    """These terms and all that they read, each once and after its arguments.

    The arguments of a term at which `stop` holds are left out. Helpers can chain thousands of
    terms, so this is a loop and no recursion.
    """
    ordered: list[Term] = []
    seen: set[Term] = set()
    waiting = [(term, False) for term in reversed(list(terms))]
    while waiting:
        term, is_ready = waiting.pop()
        if is_ready:
            ordered.append(term)
        elif term not in seen:
            seen.add(term)
            waiting.append((term, True))
            if not (stop and stop(term)):
                waiting += [(argument, False) for argument in reversed(term.args)]
    return ordered


def operators(terms: Iterable[Term]) -> set[str]:
    """All that these terms use."""
    return {term.op for term in in_order(terms)}
