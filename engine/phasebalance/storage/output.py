"""A run's claim on its output: what is there already, and the folder beside it."""

import hashlib
import os
import warnings
from importlib.metadata import version
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import phasebalance
from phasebalance.errors import InputError, StudyWarning
from phasebalance.model.dataset import grid_of
from phasebalance.simulation.accuracy import Accuracy
from phasebalance.storage import atomic, chunks, draft, old_formats
from phasebalance.storage.old_formats import differs_in_format_1
from phasebalance.storage.result_file import NotAResultError, open_file
from phasebalance.storage.summary import pools_its_grid
from phasebalance.study.study import Study

_LIBRARIES = ("numba", "numpy", "scipy", "xarray", "dask", "netCDF4")
_THEN = "; then "
_REMEDY = "choose another output, or replace it with --overwrite (overwrite=True)"


def _of_the_source() -> str:
    digest = hashlib.sha256()
    package = Path(phasebalance.__file__).parent
    for path in sorted(package.rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_text(encoding="utf-8").encode())
    return f"{phasebalance.__version__}+{digest.hexdigest()[:12]}"


FINGERPRINT = _of_the_source()
"""Names this code, as it was when imported. A result stores it as the attribute `engine`."""


def _is_as_written(dataset: xr.Dataset, study: Study) -> bool:
    """A copy that has been cut, sorted, joined or converted cannot be extended."""
    labels: dict[str, Any] = {axis.name: axis.values for axis in study.axes}
    if study.keeps_summary:
        integers = grid_of(dataset)
        if pools_its_grid(study):
            labels = {}
    else:
        integers = dataset["status"]
        if study.random:
            labels = {"sample": pd.RangeIndex(study.samples)} | labels
    return (
        "partial" not in dataset.attrs
        and integers.dims == tuple(labels)
        and integers.dtype.kind == "i"
        and all(each.dtype == np.float64 for each in dataset.values() if each.dtype.kind == "f")
        and dataset.sizes.get("agent", study.agents) == study.agents
        and all(pd.Index(values).equals(dataset.get_index(dim)) for dim, values in labels.items())
    )


class Output:
    """The members below `kept` are in the earlier result at `path`; later ones go to `folder`."""

    def __init__(self, path: Path, study: Study, overwrite: bool) -> None:
        self.path = path
        self.folder = chunks.folder_for(path)
        self.study = study
        self.kept = 0
        self.unchanged = False  # whether the earlier result is all that is asked for
        self._fingerprints = {FINGERPRINT}
        self._versions: list[str] = []  # of the libraries, for each stretch of the run in turn
        self.attributes: dict[str, Any] = {}  # of the result, once prepared
        atomic.recover(path)
        has_members = any(self.folder.rglob("*-*.npz"))
        unfinished = chunks.read_manifest(self.folder) if has_members else None
        self.resumes = unfinished is not None
        if unfinished:
            self._adopt_unfinished(unfinished, overwrite)
        is_empty_folder = path.is_dir() and not any(path.iterdir())
        if path.exists() and not is_empty_folder and not overwrite:
            self._adopt_result()
        self._old_chunks = unfinished is None or old_formats.is_format_1(unfinished)
        if self.unchanged and (not unfinished or unfinished["samples"] <= study.samples):
            self.discard_chunks()  # left by a run that was killed at its very end

    def _adopt_unfinished(self, attributes: dict[str, Any], overwrite: bool) -> None:
        changes = self.study.differences(Study.from_attributes(attributes))
        if changes and not overwrite:
            raise InputError(
                f"{self.folder} holds an unfinished run of another study: "
                f"{'; '.join(changes)}. Undo that change, {_REMEDY}"
            )
        if overwrite and (changes or attributes["engine"] != FINGERPRINT):
            self.discard_chunks()
        else:
            self._note_origin(attributes)

    def _note_origin(self, attributes: dict[Any, Any]) -> None:
        """Called for the unfinished run first, and then for the result that came before it."""
        self._fingerprints |= set(attributes["engine"].split())
        self._versions = attributes["versions"].split(_THEN) + self._versions

    def _adopt_result(self) -> None:
        try:
            with open_file(self.path) as dataset:
                attributes = dataset.attrs
                earlier = Study.from_attributes(attributes)
                as_written = _is_as_written(dataset, earlier)
        except (NotAResultError, KeyError):
            raise InputError(
                f"{self.path} exists and is no readable result of a study; {_REMEDY}"
            ) from None
        changes = self.study.differences(earlier)
        if earlier.samples > self.study.samples:
            changes.append(f"samples was {earlier.samples:,} and is now {self.study.samples:,}")
        if not as_written:
            changes.append("it holds only some of the study's members, or has been altered")
        if changes:
            raise InputError(
                f"{self.path} holds the result of another study: {'; '.join(changes)}. "
                f"To go on, {_REMEDY}"
            )
        self.kept = earlier.count
        self.unchanged = (
            earlier.text == self.study.text
            and earlier.table_text == self.study.table_text
            and earlier.count == self.study.count
        )
        if (
            earlier.keeps_summary
            and old_formats.is_format_1(attributes)
            and differs_in_format_1(earlier)
        ):
            message = f"{self.path}: {old_formats.STALE_SUMMARY}; its members are computed again"
            warnings.warn(message, StudyWarning, stacklevel=6)
            self.kept, self.unchanged = 0, False
        else:
            self._note_origin(attributes)

    def saved_bytes(self) -> int:
        """A netCDF draft has its full length from the start, but takes room as it is written."""
        each = [path.stat() for path in self.folder.rglob("*")]
        return sum(512 * getattr(status, "st_blocks", status.st_size // 512) for status in each)

    def prepare(self, accuracy: Accuracy) -> None:
        """Make the folder ready for chunks."""
        if len(self._fingerprints) > 1:
            message = "earlier members came from another engine; --overwrite computes them again"
            warnings.warn(message, StudyWarning, stacklevel=5)
        self.folder.mkdir(exist_ok=True)
        for leftover in chain(self.folder.glob(".*.tmp"), self.folder.glob("*/.*.tmp")):
            atomic.remove(leftover)
        if self.study.keeps_summary and self._old_chunks and differs_in_format_1(self.study):
            for chunk in chunks.listed_chunks(self.folder, self.study.digest()):
                chunk.path(self.folder).unlink()  # it has no members to find directions from
        versions = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
        self.attributes = self.study.attributes() | accuracy.attributes()
        self.attributes["agent_count"] = self.study.agents
        self.attributes["engine"] = " ".join(sorted(self._fingerprints))
        self.attributes["versions"] = _THEN.join(dict.fromkeys([*self._versions, versions]))
        chunks.write_manifest(self.folder, self.attributes)

    def new_marker(self) -> Path:
        """A file that only this run's workers know of. One who sees it shares our disk."""
        for old in self.folder.glob("*.marker"):
            old.unlink(missing_ok=True)
        marker = self.folder.absolute() / f"{os.urandom(8).hex()}.marker"
        marker.touch()
        return marker

    def discard_chunks(self) -> None:
        """The manifest goes last, since what a kill leaves may be another engine's."""
        for path in chain(self.folder.glob("*.marker"), self.folder.glob("*-*.npz")):
            path.unlink(missing_ok=True)
        for folder in draft.folders_in(self.folder):
            draft.discard(folder)
        atomic.remove(self.folder)
