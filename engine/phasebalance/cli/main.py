"""The entry point: the commands and their options, and errors and signals as exit codes.

Nothing heavy is imported, so that --help is quick.
"""

import argparse
import gc
import io
import os
import re
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from phasebalance import __version__
from phasebalance.errors import InputError, StudyWarning, UnreachableError
from phasebalance.model.variables import VEHICLE_PARAMETERS
from phasebalance.text import PLAIN_MINUS, user_path
from phasebalance.tolerances import DEFAULT_AGREEMENT, DEFAULT_TOLERANCE

_COMMANDS = {
    "study_commands": ("new", "run", "paper", "rare", "threshold", "sensitivity", "tune"),
    "result_commands": ("check", "report", "plot", "export", "compare", "convert"),
    "group_commands": ("simulate", "design", "replay"),
}
_MODULES = {command: module for module, commands in _COMMANDS.items() for command in commands}
_RESUMABLE = ("run", "paper")
_LONGEST_MESSAGE = 1600
_GO_ON = "Finished members are saved; run the same command again to resume."


class _FigureNames:
    """The choices of `plot --figure`, which are looked up only if that command is given."""

    def __iter__(self) -> Iterator[str]:
        from phasebalance.plot import RESULT_FIGURES

        return iter(RESULT_FIGURES)


class _CommandParser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # a later option must not break a script
        # argparse would take -90,0,90 for an option.
        self._negative_number_matcher = re.compile(r"-[\d.]")


def _number(text: str) -> float:
    try:
        return float(text.translate(PLAIN_MINUS))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r:.60} is not a number; write one such as -1.5"
        ) from None


def _whole(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r:.60} is not a whole number of a usable size; write one such as 4"
        ) from None


def _index(text: str) -> int:
    """A member's index, also as the verdicts print it: #1,234."""
    return _whole(text.lstrip("#").replace(",", ""))


def _path(text: str) -> Path:
    """A shell leaves the ~ in --out=~/r.nc, in quotes, and on Windows."""
    try:
        return user_path(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


class _List(argparse.Action):
    """Numbers, separated by commas or spaces."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        text = " ".join(re.sub(r"[\[\]()]", " ", " ".join(values)).split())
        words = re.split(r" ?[,;] ?| ", text.strip(" ,;"))
        try:
            setattr(namespace, self.dest, [_number(word) for word in words])
        except argparse.ArgumentTypeError as error:
            raise argparse.ArgumentError(self, str(error)) from None


def _list(command: Any, *names: str, **options: Any) -> None:
    command.add_argument(*names, nargs="+", action=_List, **({"metavar": "LIST"} | options))


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _group_options(command: Any) -> None:
    _list(command, "--headings", "--headings-deg", required=True, help="in degrees, as 0,30,60")
    _list(command, "--positions", help="as x1,y1,x2,y2,...")
    command.add_argument("--omega", type=_number, default=0.0, help="common turn rate, in rad/s")
    command.add_argument(
        "--gain-error", type=_number, help="largest relative error of a gain, as 0.1"
    )


def _one_group_outputs(command: Any) -> None:
    command.add_argument("--json", action="store_true", help="print JSON")
    command.add_argument(
        "--plot", type=_path, metavar="FILE", help="draw it, as .png, .svg or .pdf"
    )


def _worker_options(command: Any) -> None:
    where = command.add_mutually_exclusive_group()
    where.add_argument(
        "--workers", type=_whole, metavar="N", help="on this machine; by default all cores"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="of a dask cluster")
    for name in ("ca-file", "cert", "key"):
        command.add_argument(
            f"--tls-{name}", type=_path, metavar="FILE", help="for a tls:// scheduler"
        )


def _study_commands(add: Any) -> None:
    new = add("new", "write a commented study file")
    new.add_argument("path", type=_path, nargs="?", default=Path("study.toml"))
    new.add_argument("--like", metavar="NAME", help="copy a bundled study, as circular_formation")

    run = add("run", "run or resume a study, and print its verdicts")
    run.add_argument("study", type=_path)
    run.add_argument(
        "-o",
        "--out",
        type=_path,
        help="the result, as .nc or .zarr; by default the study's name with .nc",
    )
    _worker_options(run)
    run.add_argument("--samples", type=_number, metavar="N", help="in place of the study's own")
    run.add_argument("--overwrite", action="store_true", help="replace what the output holds")
    run.add_argument(
        "--dry-run", action="store_true", help="only tell members, disk, memory and time"
    )
    run.add_argument(
        "--no-check", action="store_true", help="write the result, and give no verdicts"
    )

    paper = add("paper", "run the bundled studies: try every claim, and draw every figure")
    paper.add_argument("-o", "--out", type=_path, default=Path("paper"), metavar="FOLDER")
    paper.add_argument("--format", choices=("png", "svg", "pdf"), default="png")
    paper.add_argument("--workers", type=_whole, metavar="N")
    paper.add_argument("--overwrite", action="store_true", help="compute the studies again")


def _result_commands(add: Any) -> None:
    def on_result(name: str, about: str, out: str | None = None) -> Any:
        command = add(name, about)
        command.add_argument("result", type=_path)
        if out:
            command.add_argument(
                "-o", "--out", type=_path, help=f"by default the result's name with {out}"
            )
        return command

    check = on_result("check", "print the verdicts on a result")
    check.add_argument("--json", action="store_true", help="print JSON")
    check.add_argument(
        "--all", action="store_true", help="also say why the other claims do not apply"
    )
    check.add_argument(
        "--require", metavar="CONDITION", help='judge this alone, as "settling_time < 60"'
    )
    check.add_argument("--when", metavar="CONDITION", help="the members that --require speaks of")
    check.add_argument("--along", metavar="AXIS", help="compare the values of a paired axis")
    on_result("report", "write a result as one HTML page", ".html")
    figure = on_result("plot", "draw one figure of a result", ".png")
    # Set afterwards, as `add_argument` would list them.
    kind = figure.add_argument("--figure", help="by default failure-rate, or with --of median")
    kind.choices = _FigureNames()
    subject = figure.add_mutually_exclusive_group()
    subject.add_argument("--claim", metavar="ID", help="by default the study's first")
    subject.add_argument("--require", metavar="CONDITION", help="in place of a claim")
    subject.add_argument("--of", metavar="EXPRESSION", help="a measure, or any outcome")
    figure.add_argument("--along", metavar="AXIS", help="the horizontal axis")
    figure.add_argument("--by", metavar="AXIS", help="a curve for each of its values")
    figure.add_argument("--title", help='by default the study\'s; "" for none')
    export = on_result("export", "write a result as CSV", ".csv")
    export.add_argument(
        "--select",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="or NAME=LOW:HIGH; may be repeated",
    )
    export.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    convert = on_result("convert", "copy a result from netCDF to zarr, or back", "the other suffix")
    convert.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    compare = on_result("compare", "say whether two results agree")
    compare.add_argument("other", type=_path)
    compare.add_argument("--tolerance", type=_number, default=DEFAULT_AGREEMENT)
    replay = on_result("replay", "make one member of a result again, with its trajectory")
    replay.add_argument("index", type=_index)
    replay.add_argument("-o", "--out", type=_path, help="save it as .nc or .zarr")
    replay.add_argument("--save", type=_path, metavar="FILE", help="write it as a study file")
    _one_group_outputs(replay)


def _law_options(command: Any) -> None:
    graph = command.add_mutually_exclusive_group()
    graph.add_argument("--graph", help="ring, directed_ring, path, star, complete, or a file")
    _list(graph, "--edges", help="directed, as sender,listener,weight,... with agents from 1")
    command.add_argument(
        "--directed", action=argparse.BooleanOptionalAction, help="for a file that lists edges"
    )
    command.add_argument("--rows", choices=("senders", "listeners"), help="of a matrix in a file")
    command.add_argument("--graph-format", choices=("edges", "matrix"), help="of a text file")
    command.add_argument(
        "--columns", nargs="+", metavar="ROLE=TITLE", help="of a file: source, target or weight"
    )
    command.add_argument("--order", choices=("sorted", "natural", "file"), help="of a file's nodes")
    command.add_argument("--parallel", choices=("add", "once"), help="for edges listed again")
    command.add_argument("--part", help="of a file that holds several sheets, matrices or graphs")
    command.add_argument("--normalise", help="agents, degree or none")
    for name, parameter in VEHICLE_PARAMETERS.items():
        flag, about = _flag(name), f"{parameter.long_name} ({parameter.units})"
        if parameter.dims:
            _list(command, flag, help=f"{about}: one for each agent, or one for all")
        else:
            command.add_argument(flag, type=_number, metavar="NUMBER", help=about)
    stream = command.add_mutually_exclusive_group()
    stream.add_argument("--seed", type=_whole, help="of the noise")
    stream.add_argument("--noise-key", type=_whole, metavar="KEY", help="of a study's member")
    command.add_argument("--measure", nargs="+", help="closest_approach; needs --positions")


class _NotForDesign(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        parser.error(
            f"design is for the balance law among ideal vehicles, and does not handle {option}; "
            "design without it, --save the study, and add it there to see what it changes"
        )


def _question_commands(add: Any) -> None:
    def on_study(name: str, about: str) -> Any:
        command = add(name, about)
        command.add_argument("study", type=_path)
        command.add_argument("--json", action="store_true", help="print JSON")
        command.add_argument("--seed", type=_whole, help="in place of the study's own")
        _worker_options(command)
        return command

    rare = on_study("rare", "estimate how often a claim fails, however seldom")
    threshold = on_study("threshold", "find the value of a parameter at which a claim first fails")
    sensitivity = on_study("sensitivity", "find which inputs a variable depends on")
    tune = on_study("tune", "find the values of parameters at which a mean is least")
    for command in (rare, threshold, tune):
        command.add_argument("--claim", metavar="ID", help="built in, or one of the study's own")
        command.add_argument("--require", metavar="CONDITION", help="in place of --claim")
        command.add_argument("--when", metavar="CONDITION", help="the members that it speaks of")
    rare.add_argument("--members", type=_number, metavar="N", help="the most to spend")
    for command, example in ((threshold, "link_delay=0:2"), (tune, "K=0.1:10; may be repeated")):
        command.add_argument(
            "--vary", required=True, action="append", metavar="NAME=LOW:HIGH", help=f"as {example}"
        )
    threshold.add_argument(
        "--rate", type=_number, help="find where the failure rate reaches this; needed with noise"
    )
    sensitivity.add_argument("--of", required=True, metavar="VARIABLE", help="or an expression")
    sensitivity.add_argument(
        "--group",
        action="append",
        dest="groups",
        metavar="NAME[=INPUT,...]",
        help="inputs that count as one, as heading or start=x,y; may be repeated",
    )
    tune.add_argument(
        "--minimise", "--minimize", required=True, metavar="EXPRESSION", help="in its mean"
    )
    tune.add_argument("--below", type=_number, metavar="RATE", help="the claim's limit, as 0.01")
    for command in (threshold, sensitivity, tune):
        command.add_argument("--samples", type=_number, metavar="N", help="for narrower intervals")
    for command in (sensitivity, tune):
        command.add_argument(
            "--plot", type=_path, metavar="FILE", help="draw it, as .png, .svg or .pdf"
        )


def _group_commands(add: Any) -> None:
    simulate = add("simulate", "simulate one group")
    _group_options(simulate)
    _list(simulate, "--gains", required=True, help="one for each agent, or one for all")
    _list(simulate, "--nominal-gains", help="with --gain-error, to test the bounds for gain errors")
    simulate.add_argument(
        "--law", default="balance", help="balance, splay, sync, or weights, as 1,0.5"
    )
    _law_options(simulate)
    simulate.add_argument("--tolerance", type=_number, default=DEFAULT_TOLERANCE)
    simulate.add_argument("--method", default="rk4", help="rk4 or taylor")
    simulate.add_argument(
        "--accuracy", type=_number, help="for taylor: the error allowed in a step"
    )
    for name in ("step", "duration", "max-steps"):
        simulate.add_argument(f"--{name}", type=_number)
    simulate.add_argument(
        "-o", "--out", type=_path, help="save it as .nc or .zarr, with its trajectory"
    )
    simulate.add_argument("--animate", type=_path, metavar="FILE", help="its paths, as .gif")
    _one_group_outputs(simulate)

    design = add("design", "find gains for a wanted direction or meeting point")
    _group_options(design)
    for name in ("law", "graph", "edges", "normalise", "measure", *VEHICLE_PARAMETERS):
        if name != "max_turn_rate":
            design.add_argument(
                _flag(name), nargs="*", action=_NotForDesign, help=argparse.SUPPRESS
            )
    design.add_argument("--direction", "--target", type=_number, metavar="DEGREES")
    _list(
        design, "--point", metavar="X,Y", help="where the centroid should rest; needs --positions"
    )
    design.add_argument(
        "--allow-negative",
        action=argparse.BooleanOptionalAction,
        help="by default, only for a point",
    )
    design.add_argument("--max-turn-rate", type=_number, metavar="RAD/S")
    design.add_argument("--settling-time", type=_number, metavar="SECONDS")
    design.add_argument(
        "--within",
        type=_number,
        metavar="DEGREES",
        help="also find the largest gain error that stays within this",
    )
    design.add_argument("--save", type=_path, metavar="FILE", help="write it as a study file")
    _one_group_outputs(design)


def build_parser() -> argparse.ArgumentParser:
    parser = _CommandParser(
        prog="phasebalance",
        description="Monte Carlo studies of steering laws for groups of agents.",
        epilog="Exit 0: done. 1: an unexpected verdict, a difference, or an unreachable target. "
        "2: bad input, or a fault of the disk or the cluster.",
    )
    parser.add_argument("--version", action="version", version=f"phasebalance {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for declare in (_study_commands, _result_commands, _question_commands, _group_commands):
        declare(lambda name, about: commands.add_parser(name, help=about, description=about))
    return parser


def _stop_on_signals(message: str) -> None:
    """Every file is safe against a kill, so there is nothing to tidy but the workers."""

    def stop(number: int, _: Any) -> None:
        if "distributed" in sys.modules:
            import psutil

            children = psutil.Process().children()
            for child in children:
                with suppress(psutil.Error):
                    child.kill()
            psutil.wait_procs(children, timeout=1)
        os.write(2, f"\nphasebalance: {message}\n".encode())
        os._exit(128 + number)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _shortened(message: str) -> str:
    """A message may quote a value of any length. Its cause comes first, and its remedy last."""
    if len(message) <= _LONGEST_MESSAGE:
        return message
    half = _LONGEST_MESSAGE // 2
    return f"{message[:half]} ... {message[-half:]}"


def execute(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    options = build_parser().parse_args(arguments)
    module = import_module(f"phasebalance.cli.{_MODULES[options.command]}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", StudyWarning)
            warnings.showwarning = _show_warning
            return int(getattr(module, options.command)(options) or 0)
    except (InputError, UnreachableError) as error:
        print(f"phasebalance: {_shortened(str(error))}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (OSError, MemoryError) as error:
        advice = f" {_GO_ON}" if options.command in _RESUMABLE else ""
        print(
            f"phasebalance: {_shortened(str(error)) or 'out of memory'}.{advice}", file=sys.stderr
        )
        return 2


def main() -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    resumable = len(sys.argv) > 1 and sys.argv[1] in _RESUMABLE and "--dry-run" not in sys.argv
    _stop_on_signals(f"stopped. {_GO_ON}" if resumable else "stopped.")
    code = execute()
    gc.freeze()  # or Python would search all that it has loaded for garbage, for most of a second
    return code
