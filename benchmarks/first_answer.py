"""Times how long the tutorial's commands spend compiling, from an empty cache.

With `--against FOLDER`, it does the same for the package in another checkout's `engine` folder.
"""

import argparse
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).parents[1]
TIMED_COMMAND = """
import sys, time
from phasebalance.cli.main import execute

try:
    from phasebalance.kernel.vectors.jit import EntryPoint
except ImportError:  # in an earlier release
    from phasebalance.kernel.compiler import EntryPoint

def timed(entry, *arguments, load=EntryPoint._load):
    began = time.thread_time()
    loaded = load(entry, *arguments)
    print("loading took", time.thread_time() - began, file=sys.stderr)
    return loaded

EntryPoint._load = timed
execute(sys.argv[1:])
"""


def seconds_compiling(engine):
    """For each command. Loading from the cache counts too."""
    tutorial = (ROOT / "docs/tutorial.md").read_text("utf-8")
    with TemporaryDirectory() as folder:
        name, study = re.search(r'toml title="(.+?)"\n(.*?)```', tutorial, re.S).groups()
        Path(folder, name).write_text(study, "utf-8")
        environment = os.environ | {"NUMBA_CACHE_DIR": folder, "PYTHONPATH": str(engine.resolve())}
        for words in re.findall(r"^\$ phasebalance (.+)", tutorial, re.M):
            command = [sys.executable, "-c", TIMED_COMMAND, *shlex.split(words)]
            done = subprocess.run(
                command, cwd=folder, env=environment, capture_output=True, text=True, check=True
            )
            yield words, sum(map(float, re.findall(r"loading took (\S+)", done.stderr)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path)
    for engine in filter(None, [ROOT / "engine", parser.parse_args().against]):
        spent = dict(seconds_compiling(engine))
        print(*(f"{seconds:6.1f} s  {words}" for words, seconds in spent.items()), sep="\n")
        print(f"{sum(spent.values()):6.1f} s  in all, with {engine}\n", flush=True)
