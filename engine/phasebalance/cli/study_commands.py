"""The commands that make a study, run it, or ask a question of it."""

import json
import re
from argparse import Namespace
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import phasebalance as pb
from phasebalance.errors import InputError
from phasebalance.text import counted, suggestion

if TYPE_CHECKING:
    from phasebalance.inquiry.question import Answer

Kind = TypeVar("Kind", bound="Answer")


def new(options: Namespace) -> None:
    if options.path.exists():
        raise InputError(f"{options.path} exists; give another name, or remove it first")
    template = files(__package__).joinpath("new_study.toml")
    text = (template if options.like is None else _bundled(options.like)).read_bytes()
    options.path.parent.mkdir(parents=True, exist_ok=True)
    options.path.write_bytes(text)
    print(f'Wrote {options.path}. Run it with: phasebalance run "{options.path}"')


def _bundled(name: str) -> Path:
    from phasebalance.study.files import bundled_studies

    known = {path.stem: path for path in bundled_studies()}
    plain = re.sub(r"[-–\s]+", "_", name.strip().lower().removesuffix(".toml"))
    if plain not in known:
        raise InputError(
            f"--like: no bundled study is called {name:.60}; {suggestion(plain, known)}"
        )
    return known[plain]


def run(options: Namespace) -> int:
    from phasebalance.cli.result_commands import print_verdicts
    from phasebalance.model.graph import descriptions
    from phasebalance.model.inputs import whole
    from phasebalance.storage.result_file import open_unchunked
    from phasebalance.sweep.plan import forecast, require_room
    from phasebalance.sweep.runner import load_study, run_study, warn_of_notes

    study = load_study(options.study, options.samples)
    out = options.out or options.study.with_suffix(".nc")
    if out.resolve() == options.study.resolve():
        raise InputError(f"{out} is the study file itself; name another output")
    if options.dry_run:
        require_room(study, out)
        workers = None if options.workers is None else whole("workers", options.workers)
        print(forecast(study, workers))
        return 0
    with client_of(options) as client:
        census = run_study(
            study, out, client, options.workers, options.overwrite, tallied=not options.no_check
        )
    with open_unchunked(out) as dataset:
        members = study.points * int(dataset.attrs["samples"])  # [stop] may have ended it early
        title = f"{dataset.attrs['title']}: {counted(members, 'member')} in {out}"
        print(title, *descriptions(study.graphs), "", sep="\n", flush=True)
        if options.no_check:
            warn_of_notes(dataset, census)
            return 0
        return print_verdicts(dataset, path=out, census=census)


def paper(options: Namespace) -> int:
    from phasebalance.cli.result_commands import complain
    from phasebalance.paper import try_paper

    found = try_paper(options.out, f".{options.format}", options.workers, options.overwrite)
    print(f"{found.text()}\n\nThe results, the figures and this table are in {options.out}")
    return complain(found.surprises)


def client_of(options: Namespace) -> AbstractContextManager[Any]:
    """A connected client, or None if no scheduler is named."""
    from phasebalance.sweep.cluster import connected

    paths = {
        "tls_ca_file": options.tls_ca_file,
        "tls_client_cert": options.tls_cert,
        "tls_client_key": options.tls_key,
    }
    tls = {name: str(path) for name, path in paths.items() if path}
    if tls and not options.scheduler:
        raise InputError("the --tls options need --scheduler")
    return connected(options.scheduler, tls) if options.scheduler else nullcontext()


def _ask(question: Callable[..., Kind], options: Namespace, *names: str) -> Kind:
    """Prints the answer. `names` are the options that this question has beside the common ones."""
    from phasebalance.cli.result_commands import save_counterexample

    given: dict[str, Any] = {name: getattr(options, name) for name in (*names, "seed", "workers")}
    given = {name: value for name, value in given.items() if value is not None}
    with client_of(options) as client:
        answer = question(options.study, client=client, **given)
    if example := getattr(answer, "counterexample", None):
        stem = options.study.with_suffix(f".{options.command}")
        save_counterexample(example, vars(answer)["claim"], stem)
    print(json.dumps(answer.to_dict(), indent=2) if options.json else answer)
    return answer


def rare(options: Namespace) -> None:
    _ask(pb.rare, options, "claim", "require", "when", "members")


def threshold(options: Namespace) -> None:
    _ask(pb.threshold, options, "claim", "require", "when", "vary", "rate", "samples")


def _blank_figure(options: Namespace) -> Any:
    """A figure for `--plot`, whose file is checked before the work starts."""
    if not options.plot:
        return None
    from phasebalance.plot.style import new_figure, require_format

    require_format(options.plot)
    return new_figure()


def sensitivity(options: Namespace) -> None:
    figure = _blank_figure(options)
    answer = _ask(pb.sensitivity, options, "of", "groups", "samples")
    if figure:
        from phasebalance.plot.style import save

        pb.plot.sobol_indices(answer, ax=figure.add_subplot())
        save(figure, options.plot)


def tune(options: Namespace) -> int:
    figure = _blank_figure(options)
    names = ("vary", "minimise", "claim", "require", "when", "below", "samples")
    answer = _ask(pb.tune, options, *names)
    if figure:
        from phasebalance.plot.answers import panels_on
        from phasebalance.plot.style import save

        pb.plot.along_parameters(answer, ax=panels_on(figure, len(answer.along)))
        save(figure, options.plot)
    return 0 if answer.best else 1
