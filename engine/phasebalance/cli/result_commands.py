"""The commands that read a result."""

import json
import os
import shlex
import subprocess
import sys
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

import xarray as xr

import phasebalance as pb
from phasebalance.analysis import pairing
from phasebalance.claims.counterexample import file_name
from phasebalance.claims.tally import Census
from phasebalance.errors import InputError
from phasebalance.storage.atomic import replacing, require_writable
from phasebalance.storage.result_file import open_unchunked
from phasebalance.text import wrapped_command, wrapped_table
from phasebalance.verdicts.check import check_counted, unmet_expectations
from phasebalance.verdicts.verdict import NOT_APPLICABLE, Verdicts


def complain(surprises: list[str]) -> int:
    for line in surprises:
        print(f"phasebalance: {line}", file=sys.stderr)
    return 1 if surprises else 0


def print_verdicts(
    dataset: xr.Dataset,
    as_json: bool = False,
    everything: bool = False,
    path: Path | None = None,
    census: Census | None = None,
) -> int:
    verdicts = check_counted(dataset, census)
    _save_counterexamples(verdicts, path)
    if as_json:
        contrasts = pairing.along_short_axes(dataset)
        print(json.dumps(verdicts.to_dict() | _as_json(contrasts), indent=2), flush=True)
    else:
        print(verdicts, flush=True)
        _print_below(verdicts, dataset, everything, path or Path("RESULT.nc"))
    return complain(unmet_expectations(dataset, verdicts))


def _as_json(contrasts: list[pairing.Contrast]) -> dict[str, Any]:
    return {"paired": [contrast.to_dict() for contrast in contrasts]} if contrasts else {}


def _print_below(verdicts: Verdicts, dataset: xr.Dataset, everything: bool, path: Path) -> None:
    others = [
        [verdict.id, verdict.reason]
        for verdict in verdicts.values()
        if verdict.verdict == NOT_APPLICABLE
    ]
    if everything:
        print("\n" + wrapped_table([["not applicable", "because it"], *others]))
    contrasts = pairing.along_short_axes(dataset)
    for contrast in contrasts:
        print("\n" + contrast.table())
    compared = {contrast.axis for contrast in contrasts}
    uncompared = [axis for axis in pairing.paired_axes(dataset) if axis not in compared]
    print("\n" + _next_steps(path, verdicts.folds_some() and not everything, uncompared))


def _save_counterexamples(verdicts: Verdicts, result: Path | None) -> None:
    if result:
        for verdict in verdicts.values():
            save_counterexample(verdict.counterexample, verdict.id, result.with_suffix(""))


def save_counterexample(example: dict[str, Any] | None, claim: str, stem: Path) -> None:
    """Save as a study what a command line cannot hold. One that cannot be saved is printed."""
    if example and "study" in example:
        path = stem.with_name(f"{stem.name}.{file_name(claim)}")
        with suppress(OSError):
            path.write_text(example["study"], encoding="utf-8")
            example |= {
                "file": str(path),
                "command": f"phasebalance run {_quoted(path)} --overwrite",
            }


def _quoted(path: Path) -> str:
    return subprocess.list2cmdline([path]) if os.name == "nt" else shlex.quote(str(path))


def _next_steps(path: Path, folded: bool, paired_axes: list[str]) -> str:
    name = _quoted(path)
    steps = [("for a page with figures", f"phasebalance report {name}")]
    if folded:
        steps.append(("for why the other claims do not apply", f"phasebalance check {name} --all"))
    for axis in paired_axes[:1]:
        steps.append(("for paired differences", f"phasebalance check {name} --along {axis}"))
    return "\n".join(f"Next, {purpose}:\n{wrapped_command(words)}" for purpose, words in steps)


def _output(options: Namespace, *suffixes: str) -> Path:
    """The suffix is required, so that a slip cannot replace a study, a table or a result."""
    out: Path = options.out or options.result.with_suffix(suffixes[0])
    if out.resolve() == options.result.resolve() or out.suffix.lower() not in suffixes:
        raise InputError(f"cannot write {out}; end the output's name in {' or '.join(suffixes)}")
    require_writable(out)
    return out


def _print_requirement(dataset: xr.Dataset, options: Namespace) -> int:
    verdicts = pb.check(dataset, require=options.require, when=options.when)
    _save_counterexamples(verdicts, options.result)
    print(json.dumps(verdicts.to_dict(), indent=2) if options.json else verdicts)
    return 0


def _print_contrasts(dataset: xr.Dataset, options: Namespace) -> int:
    if options.require is not None or options.when is not None:
        raise InputError("--along compares the study's own claims; make this one a [[claim]]")
    contrasts = pairing.along_axis(dataset, options.along)
    tables = "\n\n".join(contrast.table() for contrast in contrasts)
    print(json.dumps(_as_json(contrasts), indent=2) if options.json else tables)
    return 0


def check(options: Namespace) -> int:
    with open_unchunked(options.result) as dataset:
        if options.along is not None:
            return _print_contrasts(dataset, options)
        if options.require is not None or options.when is not None:
            return _print_requirement(dataset, options)
        return print_verdicts(dataset, options.json, options.all, options.result)


def report(options: Namespace) -> None:
    from phasebalance.report import write_report

    with open_unchunked(options.result) as dataset:
        out = _output(options, ".html", ".htm")
        write_report(dataset, out)
    print(f"Wrote {out}")


def plot(options: Namespace) -> None:
    from phasebalance.plot import result_figure
    from phasebalance.plot.style import FORMATS, save

    flags = {name: getattr(options, name) for name in ("claim", "require", "of", "along", "by")}
    given = {name: value for name, value in flags.items() if value is not None}
    name = options.figure or ("median" if "of" in given else "failure-rate")
    with open_unchunked(options.result) as dataset:
        out = _output(options, *FORMATS)
        title = dataset.attrs.get("title", "") if options.title is None else options.title
        save(result_figure(name, dataset, title, **given), out)
    print(f"Wrote {out}")


def export(options: Namespace) -> None:
    from phasebalance.analysis.export import write_csv

    with open_unchunked(options.result) as dataset:
        # The default name is often that of the study's own table.
        out = _output(options, ".csv")
        if out.exists() and not options.overwrite:
            raise InputError(f"{out} exists; name another output with -o, or use --overwrite")
        # The byte-order mark tells Excel the encoding.
        with (
            replacing(out) as temporary,
            temporary.open("w", encoding="utf-8-sig", newline="") as file,
        ):
            rows = write_csv(dataset, file, options.select)
    print(f"Wrote {rows:,} rows to {out}")


def convert(options: Namespace) -> None:
    from phasebalance.storage import result_file

    out = options.out or options.result.with_suffix(".nc" if options.result.is_dir() else ".zarr")
    if out.suffix.lower() not in (".nc", ".zarr"):
        raise InputError(f"cannot write {out}; end the output's name in .nc or .zarr")
    result_file.convert(options.result, out, options.overwrite, progress=sys.stderr.isatty())
    print(f"Wrote {out}")


def compare(options: Namespace) -> int:

    with open_unchunked(options.result) as first, open_unchunked(options.other) as second:
        comparison = pb.compare(first, second, tolerance=options.tolerance)
    print(comparison)
    return 0 if comparison else 1
