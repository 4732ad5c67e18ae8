"""A merged store: reading what a later run needs of it, and drafting it."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from xdineof.commands.merge.layout import TIME, MergeLayout, StepMaker, StepWork
from xdineof.errors import InputError
from xdineof.merging.fitting import Findings, SourceModel
from xdineof.merging.grids import DegreeGrid
from xdineof.merging.ledger import Ledger
from xdineof.output import cf
from xdineof.output.result import MERGE, Result
from xdineof.output.writing import Writer
from xdineof.reading import Grid
from xdineof.storage import guard, nodes
from xdineof.storage.draft import Draft, Tasks
from xdineof.storage.locations import Location
from xdineof.version import __version__
from xdineof_tasks.merging.overlaps import StepSummary

MERGE_FORMAT = 1
RECORD = "merge"
"""The root attribute that holds, as JSON, what is not an array."""
STATE = "merge_state"
SUMMARIES = [f"summary_{field}" for field in StepSummary._fields]
CHUNK_SIDE = 1024


@dataclass(frozen=True, eq=False)
class MergedStore:
    result: Result

    @classmethod
    def open(cls, location: Location) -> Self | None:
        """Return None if something else lies there, or nothing."""
        with guard.explained(location):
            if guard.is_vacant(location) or location.kind() == "file":
                return None
            location = location.pinned()
            publication = nodes.attributes(location, nodes.PUBLICATION)
            attrs = nodes.root_attributes(location)
        if attrs.get("source") != MERGE or RECORD not in attrs or not publication:
            return None
        store = cls(Result(location, attrs, publication))
        if store.record["format"] > MERGE_FORMAT:
            raise InputError(f"{location} was merged by a later version; upgrade xdineof")
        return store

    @cached_property
    def record(self) -> dict[str, Any]:
        return dict(self.result.parsed(RECORD))

    @property
    def name(self) -> str:
        return str(self.record["variable"])

    @property
    def steps(self) -> range:
        return range(*self.record["steps"])

    @property
    def degrees(self) -> DegreeGrid | None:
        return DegreeGrid(*cells) if (cells := self.record["degrees"]) else None

    def values(self, path: str) -> np.ndarray:
        return np.asarray(self.result.array(path)[...])

    def grid(self) -> Grid:
        variable = self.result.dataset()[self.name]
        for name in variable.coords:  # xarray takes a lost chunk for missing values.
            self.values(str(name))
        return Grid.from_dataset(variable, [str(dim) for dim in variable.dims[1:]])

    def ledger(self) -> Ledger:
        return Ledger.from_tables(*(self.values(f"{STATE}/{key}") for key in ("files", "scenes")))

    def findings(self) -> Findings:
        steps, trial_steps, trials, *summaries = (
            self.values(f"{STATE}/{key}") for key in ("steps", "trial_steps", "trials", *SUMMARIES)
        )
        return Findings(steps, StepSummary(*summaries), trial_steps, trials)


def root_attrs(layout: MergeLayout, record: Mapping[str, Any]) -> dict[str, Any]:
    about = {"format": MERGE_FORMAT, "variable": layout.name, **record}
    return {
        "Conventions": cf.CONVENTIONS,
        "title": f"{layout.name} merged from {', '.join(layout.sources)}",
        "source": MERGE,
        "history": f"merged by xdineof {__version__}",
        RECORD: json.dumps(about | {"steps": [layout.steps.start, layout.steps.stop]}),
        nodes.SIGNATURE: __version__,
    }


def _state(ledger: Ledger, findings: Findings) -> dict[str, xr.Variable]:
    tables = dict(zip(("files", "scenes"), ledger.tables(), strict=True))
    tables |= {"steps": findings.steps, "trial_steps": findings.trial_steps}
    tables |= {"trials": findings.trials, **dict(zip(SUMMARIES, findings.summaries, strict=True))}
    return {
        name: xr.Variable([f"{name}_{axis}" for axis in range(table.ndim)], table)
        for name, table in tables.items()
    }


def draft_of(
    layout: MergeLayout,
    attrs: Mapping[str, Any],
    ledger: Ledger,
    model: SourceModel,
    maker: StepMaker,
    work: Sequence[StepWork],
    earlier: MergedStore | None,
) -> Draft:
    """Draft a store. Of an `earlier` one, the time steps without any `work` stay as they are."""
    writer, time = Writer(), layout.time
    draft = writer.draft
    writer.group("", {**(earlier.result.attrs if earlier else {}), **attrs})
    writer.group(STATE)
    writer.groups_above_publication()
    writer.variables(STATE, _state(ledger, model.findings))
    writer.variables("", layout.source_variables(model))
    writer.variables(
        "", {TIME: cf.encoded_time(cf.time_coordinate(time, TIME), time)}, growing=True
    )
    changed = np.isin(np.arange(len(time)), [step.place for step in work])
    for name, (dims, shape, about, dtype) in layout.large_variables().items():
        if earlier:
            draft.patch(name, earlier.result.node(name) | {"shape": list(shape)}, 0, changed)
        else:
            chunks = (1, *(min(size, CHUNK_SIDE) for size in shape[1:]))
            writer.array(name, dims, shape, chunks, dtype, about)
    if not earlier:
        writer.variables("", layout.coordinates())
    draft.tasks.append(Tasks(maker.names, maker.render, work, len(maker.names)))
    draft.message = MERGE
    return draft
