"""Copies a result into the other format, a block at a time. Nothing in it changes."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from phasebalance.errors import InputError
from phasebalance.model.dataset import is_summary
from phasebalance.progress import progress_bar
from phasebalance.storage import atomic, chunks
from phasebalance.storage.atomic import locked
from phasebalance.storage.grid import Grid
from phasebalance.storage.result_file import (
    lay_out,
    open_as_stored,
    read_members,
    require_place_for_result,
    write_dataset,
)

_BLOCK_BYTES = 2**24


def convert(source: Path, out: Path, overwrite: bool = False, progress: bool = False) -> None:
    if out.resolve() == source.resolve():
        raise InputError(f"{out} is the result itself; name another output")
    if source.suffix == chunks.SUFFIX or (
        not source.exists() and chunks.folder_for(source).is_dir()
    ):
        raise InputError(f"the run of {source} is unfinished; run it again to go on, then convert")
    with open_as_stored(source) as dataset:
        require_place_for_result(out)
        with locked(out):
            atomic.recover(out)
            if out.exists() and not overwrite:
                raise InputError(f"{out} exists; name another output, or use --overwrite")
            if is_summary(dataset) or "status" not in dataset.data_vars:
                write_dataset(dataset, out, compress=True)
            else:
                _copy_members(dataset, out, progress)


def _copy_members(dataset: xr.Dataset, out: Path, progress: bool) -> None:
    sizes = {str(dim): length for dim, length in dataset["status"].sizes.items()}
    example = _example(dataset, tuple(sizes))
    members = dataset[list(example)]
    frame = dataset.drop_vars(example).drop_encoding()
    if "sample" in sizes and isinstance(frame.indexes.get("sample"), pd.RangeIndex):
        frame = frame.drop_vars("sample")  # numbered a stretch at a time
    grid = Grid.in_blocks(sizes, {}, _BLOCK_BYTES // max(example.nbytes, 1))
    folder = out.with_name(f".{out.name}.converting")  # the next try removes what a kill leaves
    atomic.remove(folder)
    folder.mkdir()
    try:
        arrays = lay_out(folder / out.name, frame, grid, example)
        with progress_bar(grid.count, 0, progress) as bar:
            for block in grid.blocks(0, grid.count):
                arrays.write(block, arrays.as_stored(read_members(members, grid.indexers(block))))
                bar.update(len(block))
        arrays.flush()
        atomic.move(arrays.path, out)
    finally:
        atomic.remove(folder)


def _example(dataset: xr.Dataset, dims: tuple[str, ...]) -> xr.Dataset:
    """The numeric variables whose dimensions begin with the members', for one member."""
    variables = {}
    for name, array in dataset.data_vars.items():
        own = {dim: length for dim, length in array.sizes.items() if dim not in dims}
        if array.dims == (*dims, *own) and array.dtype.kind in "biuf" and array.size:
            values = np.zeros((1, *own.values()), array.dtype.name)  # in our byte order
            variables[name] = (("member", *own), values, array.attrs)
    return xr.Dataset(variables)
