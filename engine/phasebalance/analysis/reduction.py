"""Any result as a summary, or as a bounded number of its members."""

from functools import reduce
from operator import add

import numpy as np
import xarray as xr

from phasebalance.claims.tally import Cells
from phasebalance.machine import cores
from phasebalance.model.columns import Columns, concatenate, select
from phasebalance.model.dataset import is_summary
from phasebalance.simulation.accuracy import sample_size
from phasebalance.simulation.integration import integrate
from phasebalance.storage.members import Reader
from phasebalance.storage.standard_form import restored
from phasebalance.storage.summary import Summary
from phasebalance.study.study import GOLDEN
from phasebalance.verdicts.provenance import whole_summary

_MOST_VALUES = 2**22  # of one variable, among the members that are picked


def summarised(dataset: xr.Dataset) -> xr.Dataset:
    """The variables of `keep = "summary"`, without the claims' tallies."""
    dataset = restored(dataset)
    if is_summary(dataset):
        return dataset
    reader = Reader(dataset)
    axes = [dim for dim in reader.dims if dim != "sample"] if "sample" in reader.dims else []
    grid = {dim: dataset.sizes[dim] for dim in axes}
    points = int(np.prod(list(grid.values())))
    if Cells.for_grid(points, dataset.attrs.get("sampler", "none")).points != points:
        grid, points = {}, 1
    settings = reader.settings
    summaries = reader.map(lambda batch: Summary.of(batch, settings, points, {}), "summarising")
    total = reduce(add, summaries)
    labels = {
        name: coordinate.variable
        for name, coordinate in dataset.coords.items()
        if coordinate.dims and set(coordinate.dims) <= set(grid)
    }
    return total.to_dataset(grid, labels, dataset.attrs | {"keep": "summary"}, settings)


def some_members(dataset: xr.Dataset, most: int = 50_000) -> Columns:
    """About `most` members at most, spread over the result. A summary's are made again."""
    dataset = restored(dataset)
    if is_summary(dataset):
        _, study = whole_summary(dataset)  # a slice or a join has other members than its study
        most = min(most, 50 * sample_size(study.agents, study.settings), study.count)
        index = study.spread_sample(most)
        return integrate(study.members(index), study.settings, cores()) | {"index": index}
    reader = Reader(dataset)
    values_each = reader.agents * max(1, len(reader.settings.times or ()))
    share = min(most, _MOST_VALUES // values_each + 1) / reader.count

    def pick(batch: Columns) -> Columns:
        turns = batch["index"] * GOLDEN
        return select(batch, np.flatnonzero(turns - np.floor(turns) < share))

    chosen = concatenate(reader.map(pick, "picking members"))
    return {name: values for name, values in chosen.items() if name != "sample"}
