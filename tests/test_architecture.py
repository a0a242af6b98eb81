"""Rules for the source as a whole. Those for imports are in pyproject.toml."""

import ast
import re
from collections import Counter
from pathlib import Path

import phasebalance
import pytest

PACKAGE = Path(phasebalance.__file__).parent
TREES = {
    path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}

OF_THE_BUILT_IN_LAW = re.compile(r"(?<![a-z])(gain|order_lost|reference_direction)(?![a-z])")
MAY_KNOW_THE_BUILT_IN_LAW = (
    # The law itself: its table, its text, and what the table cannot say.
    "model/variables.py",
    "model/law_text.py",
    "model/built_in.py",
    "study/built_in.py",
    "simulation/built_in/",
    "kernel/tuned/",
    # Its theory, and the paper's figures.
    "theorems/",
    "theory.py",
    "design/",
    "plot/balance.py",
    # What results store of it, and once stored.
    "storage/directions.py",
    "storage/old_formats.py",
    # The flags and the output of `simulate`, `replay` and `design`.
    "cli/main.py",
    "cli/group_commands.py",
)


def words_in_code(tree):
    """Every name and string, but for docstrings."""
    statements = (node.value for node in ast.walk(tree) if isinstance(node, ast.Expr))
    docstrings = {node for node in statements if isinstance(node, ast.Constant)}
    for node in ast.walk(tree):
        if node not in docstrings:
            yield from (value for _, value in ast.iter_fields(node) if isinstance(value, str))


def knows_the_built_in_law(tree):
    return any(map(OF_THE_BUILT_IN_LAW.search, words_in_code(tree)))


@pytest.mark.parametrize(
    ("code", "knows"),
    [
        ('members["gain"]', True),
        ("batch.nominal_gain", True),
        ('f"reference_direction_{moment}"', True),
        ("def count(order_lost): ...", True),
        ('"""Of a gain."""\nagain = 1  # gain', False),
    ],
)
def test_a_name_of_the_built_in_law_is_seen_wherever_it_stands(code, knows):
    assert knows_the_built_in_law(ast.parse(code)) == knows


def test_only_a_few_files_know_the_built_in_laws_variables():
    knowing = [name for name, tree in TREES.items() if knows_the_built_in_law(tree)]
    assert [name for name in knowing if not name.startswith(MAY_KNOW_THE_BUILT_IN_LAW)] == []
    for place in MAY_KNOW_THE_BUILT_IN_LAW:
        assert any(name.startswith(place) for name in knowing), f"{place} needs no exception"


def test_no_two_classes_have_one_name():
    nodes = (node for tree in TREES.values() for node in ast.walk(tree))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
