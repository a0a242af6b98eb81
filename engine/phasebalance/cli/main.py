"""The entry point: turns errors and signals into messages and exit codes."""

import gc
import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

from phasebalance.cli.parser import build_parser
from phasebalance.errors import InputError, StudyWarning, UnreachableError

_COMMANDS = {
    "study_commands": ("new", "run", "paper", "rare", "threshold", "sensitivity", "tune"),
    "result_commands": ("check", "report", "plot", "export", "compare", "convert"),
    "group_commands": ("simulate", "design", "replay"),
}
_MODULES = {command: module for module, commands in _COMMANDS.items() for command in commands}
_RESUMABLE = ("run", "paper")
_LONGEST_MESSAGE = 1600
_GO_ON = "Finished members are saved; run the same command again to resume."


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
