"""The commands that ask a question of a study."""

import json
from argparse import Namespace
from collections.abc import Callable
from typing import Any, TypeVar

import phasebalance as pb
from phasebalance.cli.result_commands import save_counterexample
from phasebalance.cli.study_commands import client_of
from phasebalance.inquiry.question import Answer

Kind = TypeVar("Kind", bound=Answer)


def _ask(question: Callable[..., Kind], options: Namespace, *names: str) -> Kind:
    """Prints the answer. `names` are the options that this question has beside the common ones."""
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
    """For `--plot`, whose file is checked before the work starts."""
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
        from phasebalance.plot.style import save
        from phasebalance.plot.tuning import panels_on

        pb.plot.along_parameters(answer, ax=panels_on(figure, len(answer.along)))
        save(figure, options.plot)
    return 0 if answer.best else 1
