"""Fuzzers for the readers of study files, laws, tables and command-line values.

Each input must be used or refused with a sentence. test_fuzzing.py tries the first seeds. To go on:

    python tests/fuzzing.py {studies,laws,tables,commands} --seconds 600 [--first-seed N]
"""

import argparse
import contextlib
import csv
import io
import json
import random
import re
import tempfile
import time
import traceback
import warnings
import zipfile
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np
import openpyxl
import phasebalance as pb
from helpers import ERRORS, ROOT
from phasebalance.cli.main import execute
from phasebalance.language import terms
from phasebalance.language.typeset import typeset_equations
from phasebalance.study.study import Study
from phasebalance.sweep.runner import load_study

NUMBERS = [
    *["0", "-0.0", "1", "2", "3", "-1", "0.5", "1e-320", "1e-300", "1e-30", "1e30", "1e50", "1e99"],
    *["1e308", "-1e308", "1e999", "nan", "inf", "-inf", "1e7", "90000", "1_0", "0x10", "−1", "1,5"],
    *["1.500", "٣", "²", "1e", "5%", str(2**63), str(2**128), "9" * 400, "9" * 5000, ""],
]
SCRAPS = [
    *"[]{}()=,;.:#\"'\\|~-+ \t\n\r\0\x1a\ufeff\u00a0°é東",
    *['"""', "'''", "[" * 3000, "{a=" * 3000, "a." * 3000, "true", "1979-05-27", "\\u0000"],
]
KEYS = {
    "": ["title", "seed", "samples", "sampler", "keep"],
    "[agents]": [
        *["count", "headings_deg", "headings_rad", "gains", "gain_scale", "gain_error", "omega"],
        *["law", "positions", "table", "table_encoding", "table_sheet"],
    ],
    "[integration]": ["tolerance", "step", "duration", "max_steps", "times"],
    "[expect]": ["locus", "splay"],
}
WORDS = ["splay", "sobol", "summary", "holds", "t.csv", "~", "~x/y", ".", "", "\\u0000", "zlib"]
COLUMNS = ["heading_1_deg", "heading_2_rad", "gain_1", "gain_2", "omega", "gain_scale"]
LABELS = ["site", "row", "agent", "東京", "", "x_1", "gain_0", "gain_" + "9" * 5000, "Total"]
STUDIES = [path.read_text("utf-8") for path in sorted((ROOT / "studies").glob("*.toml"))]
LEAVES = [*["x", "y", "K", "1", "0.5"] * 4, "x_j", "K_j", "x_2", "y'", "t", "N", "agent", "nearest"]
CALLS = {
    **terms.FUNCTIONS,
    **dict.fromkeys((*terms.OVER_AGENTS, *terms.OVER_NEIGHBOURS, "held_noise", "final"), 1),
    **{"white_noise": 0, "delayed": 2, "held": 2, "where": 3},
}
LAW = """
law.equations = {}
measure.m = {}
samples = 2
agents = {{ x = [0, 1, 2], y = {{ uniform = [-1, 1] }}, K = 0.5 }}
[network]
{}
[integration]
duration = 0.5
max_steps = 500
{}
"""
COMMANDS = [
    "simulate --headings 0,30,60 --gains 1,2,3 --omega 0.1 --tolerance 1e-6 --max-steps 500",
    "simulate --headings 0,90 --gains 1 --positions 0,0,1,1 --step 0.1 --duration 2 --max-steps 99",
    "simulate --headings 0,30,60 --gains 1 --nominal-gains 1 --gain-error 0.1 --law splay --json",
    "design --headings 0,30,60 --direction -80 --max-turn-rate 1 --omega 0",
    "design --headings 0,120 --direction -20 --settling-time 50 --json",
    "run s.toml --dry-run --samples 5 --workers 2 -o out.nc",
    "replay r.nc 3 --json",
    "export r.nc --overwrite --select gain_error=0.1:0.2 --select sample=1 -o out.csv",
    "compare r.nc r.nc --tolerance 1e-6",
    "new made.toml",
]


def mutated(rng, text, scraps=SCRAPS):
    """The text with a number replaced, a scrap put in, or a stretch dropped or doubled."""
    numbers = list(re.finditer(r"-?\d[\d.e]*", text))
    if numbers and rng.random() < 0.6:
        start, stop = rng.choice(numbers).span()
        return text[:start] + rng.choice(NUMBERS) + text[stop:]
    start = rng.randint(0, len(text))
    stop = start + rng.choice([0, 0, 1, 5, 40])
    return text[:start] + rng.choice([rng.choice(scraps), "", text[start:stop] * 2]) + text[stop:]


def damaged(rng, data):
    place = rng.randrange(len(data) + 1)
    return data[:place] + rng.randbytes(rng.randint(0, 2)) + data[place + rng.randint(0, 2) :]


def toml_value(rng, depth=0):
    def number():
        return rng.choice(NUMBERS) if rng.random() < 0.4 else str(rng.randint(1, 5))

    shape = rng.choice(["number", "number", "word", "list", "varying", "varying"])
    if shape == "number" or depth > 2:
        return number()
    if shape == "word":
        return f'"{rng.choice(WORDS)}"'
    if shape == "list":
        return f"[{', '.join(toml_value(rng, depth + 1) for _ in range(rng.randint(0, 3)))}]"
    kind = rng.choice(
        ["values", "linspace", "geomspace", "uniform", "loguniform", "normal", "cases"]
    )
    numbers = f"[{', '.join(number() for _ in range(3 if 'space' in kind else 2))}]"
    return f"{{ {kind} = {f'[{numbers}]' if kind == 'cases' else numbers} }}"


def invented_study(rng):
    given = {"headings_deg": "[0, 30]", "gains": "1"}
    for key in rng.sample([key for keys in KEYS.values() for key in keys], rng.randint(1, 2)):
        given[key] = toml_value(rng)
    lines = []
    for section, keys in KEYS.items():
        lines += [section, *(f"{key} = {given[key]}" for key in keys if key in given)]
    return "\n".join(lines)


def use(path):
    """The study's first and last members, which must be finite, and the same once it is stored."""
    study = load_study(path)
    index = np.array([0, study.count - 1])
    members = study.members(index)
    assert all(np.isfinite(values).all() for values in members.values())
    stored = Study.from_attributes(study.attributes())
    assert stored.digest() == study.digest()
    np.testing.assert_equal(stored.members(index), members)
    return members


def studies(rng):
    text = invented_study(rng) if rng.random() < 0.5 else mutated(rng, rng.choice(STUDIES))
    if rng.random() < 0.2:
        text = mutated(rng, text)
    data = text.encode(rng.choice(["utf-8"] * 5 + ["utf-16", "cp1252"]), "replace")
    Path("t.csv").write_text("omega,site\n1,a\n")
    Path("s.toml").write_bytes(damaged(rng, data) if rng.random() < 0.1 else data)
    use("s.toml")


def expression(rng, depth):
    """Of the language's own words, with no care for where each may stand."""
    if depth == 0 or rng.random() < 0.2:
        return rng.choice(NUMBERS[:14] if rng.random() < 0.2 else LEAVES)
    first, second = expression(rng, depth - 1), expression(rng, depth - 1)
    if rng.random() < 0.4:
        return f"({first} {rng.choice('+-*/^<>')} {second})"
    name = rng.choice(list(CALLS))
    return f"{name}({', '.join([first, second, first][: CALLS[name]])})"


def laws(rng):
    """What is accepted must also be typeset, compiled and run."""
    equations = f"x' = K * {expression(rng, 3)}\ny' = h\nh = {expression(rng, 2)}"
    texts = [equations, f"{rng.choice(terms.OVER_TIME)}({expression(rng, 2)})"]
    if rng.random() < 0.3:
        which = rng.randrange(2)
        texts[which] = mutated(rng, texts[which], [*SCRAPS, *LEAVES, "_j", " and ", "not "])
    links = rng.choice(["", "", "delay = 0.1", "period = 0.1\nloss = 0.3", "radius = 1"])
    method = rng.choice(["step = 0.05", "step = 0.05", 'method = "taylor"'])
    quoted = [json.dumps(text, ensure_ascii=False) for text in texts]
    study = LAW.format(*quoted, links, method)
    result = pb.run(study, progress=False)
    typeset_equations(result.attrs["equations"])
    assert np.isfinite(result["final_x"].where(result["status"] == 0, 0)).all()


def workbook(rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


def with_mutated_part(rng, data):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(file, "w") as new:
        chosen = rng.choice([*old.namelist(), *["xl/worksheets/sheet1.xml"] * 9])
        for name in old.namelist():
            text = old.read(name).decode()
            new.writestr(name, mutated(rng, text) if name == chosen else text)
    return file.getvalue()


def tables(rng):
    values = [[round(rng.uniform(-5, 5), 2) for _ in COLUMNS] for _ in range(rng.randint(1, 4))]
    label = rng.choice(LABELS) if rng.random() < 0.3 else "site"
    rows = [[label, *COLUMNS], *([rng.choice(["Zoë", "a;b", '"', "7"]), *row] for row in values)]
    intact = rng.random() < 0.2
    if rng.random() < 0.1:
        data = workbook(rows) if intact else with_mutated_part(rng, workbook(rows))
    else:
        file = io.StringIO()
        csv.writer(file, delimiter=rng.choice(",;\t|")).writerows(rows)
        text = file.getvalue()
        for _ in range(0 if intact else rng.randint(1, 3)):
            text = mutated(rng, text)
        data = text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp850"]), "replace")
    if not intact and rng.random() < 0.2:
        data = damaged(rng, data)
    named = rng.choice([""] * 9 + ["cp850", "shift-jis", "utf-16", "utf-32"])
    Path("t.csv").write_bytes(data)
    encoding = f'table_encoding = "{named}"' if named else ""
    members = use(f'[agents]\ntable = "t.csv"\n{encoding}')
    if intact:
        first = dict(zip(COLUMNS, values[0], strict=True))
        assert members["gain"][0, 1] == first["gain_2"] * first["gain_scale"]
        assert members["omega"][0] == first["omega"]


@cache
def small_result():
    with tempfile.TemporaryDirectory() as folder:
        pb.run(ERRORS, Path(folder, "r.nc"), samples=3, progress=False).close()
        return Path(folder, "r.nc").read_bytes()


def commands(rng):
    Path("s.toml").write_text(ERRORS)
    if not Path("r.nc").exists():
        Path("r.nc").write_bytes(small_result())
    words = rng.choice(COMMANDS).split()
    values = [i for i, word in enumerate(words) if i and not re.match("--|-o", word)]
    scraps = [scrap for scrap in SCRAPS if scrap != "~"]  # all files stay in the scratch folder
    for i in rng.sample(values, min(len(values), rng.randint(1, 2))):
        whole = rng.random() < 0.2
        words[i] = rng.choice(NUMBERS + scraps) if whole else mutated(rng, words[i], scraps)
    errors = io.StringIO()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(errors):
        try:
            code = execute(words)
        except SystemExit as stop:
            code = stop.code
        except Exception as error:
            error.add_note(f"{words!r:.300}")
            raise
    assert code in (0, 1, 2)
    if code == 2:
        raise pb.InputError(errors.getvalue())


FUZZERS = {fuzzer.__name__: fuzzer for fuzzer in (studies, laws, tables, commands)}


def attempt(fuzzer, seed):
    """Tries one input, in the current folder. Any error or warning but ours is a fault."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", pb.StudyWarning)
        try:
            fuzzer(random.Random(seed))
        except pb.InputError as error:
            refusal = str(error)
        else:
            return "used"
    assert 10 < len(refusal) < 2000, f"{refusal:.200}"
    return "refused"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fuzzer", choices=FUZZERS)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    outcomes, places = Counter(), set()
    seed, end = options.first_seed, time.monotonic() + options.seconds
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        while time.monotonic() < end:
            began = time.process_time()
            try:
                outcomes[attempt(FUZZERS[options.fuzzer], seed)] += 1
            except Exception as error:
                outcomes["faults"] += 1
                place = str(traceback.extract_tb(error.__traceback__)[-1])
                if place not in places:
                    places.add(place)
                    print(f"seed {seed}: {traceback.format_exc(-3):.2000}", flush=True)
            if (seconds := time.process_time() - began) > 5:
                print(f"seed {seed} took {seconds:.0f} s", flush=True)
            seed += 1
    print(f"seeds {options.first_seed} to {seed - 1}: {dict(outcomes)}")
    return 1 if places else 0


if __name__ == "__main__":
    raise SystemExit(main())
