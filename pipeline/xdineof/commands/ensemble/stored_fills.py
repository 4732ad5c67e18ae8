"""The variables of a finished store, each with what draws its errors."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from xdineof.commands.ensemble.stored_records import stored_record, with_census
from xdineof.commands.session import connected
from xdineof.components.ensembles.simulator import (
    FilledVariable,
    RecordScales,
    Simulator,
    StoredFill,
)
from xdineof.cubes.fields import Apply, Field
from xdineof.cubes.record import Record
from xdineof.execution.cluster import Cluster
from xdineof.execution.job import Job
from xdineof.methods import method_of
from xdineof.output import stored_model
from xdineof.output.canonical import InStore
from xdineof.output.filled import Filled
from xdineof.output.result import Result
from xdineof.output.variables import ERROR, FLAG, OBSERVATION
from xdineof.settings import Execution, Settings

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Drawable:
    """One variable of a store, or one level of it."""

    variable: Filled
    record: Record
    fill: StoredFill
    simulator: Simulator | None
    """None for a variable that is constant, and so has no error."""


def settings_for(result: Result, execution: Execution) -> Settings:
    """Return the store's settings, with the means to run that this command was given."""
    chosen = {key: getattr(execution, key) for key in Execution.model_fields}
    return result.settings.model_copy(update=chosen)


@contextmanager
def cluster_for(result: Result, execution: Execution) -> Iterator[Cluster]:
    with connected(settings_for(result, execution)) as cluster:
        cluster.check_visible([str(result.location / "zarr.json")], [])
        yield cluster


def _fill(variable: Filled, record: Record) -> StoredFill:
    name = variable.name
    values: Field = InStore(variable, name)
    values = Apply(np.log10, values) if record.scaling.log else values
    arrays = [name, ERROR.path(name), FLAG.path(name), OBSERVATION.path(name)]
    for path in arrays:  # Tasks then find their metadata with the variable.
        variable.array(path)
    return StoredFill(
        name,
        values=values,
        errors=InStore(variable, ERROR.path(name)),
        flags=InStore(variable, FLAG.path(name)),
        observations=record.observations,
        precision=record.precision,
        scaling=record.scaling,
        noise_std=variable.noise,
        keeps_observed=variable.result.settings.keep_observed,
        scales=RecordScales.of(record),
    )


def drawables(job: Job, result: Result, names: Sequence[str]) -> list[Drawable]:
    """Make the simulators of these variables. A reduced-space method reads all observations."""
    model = stored_model.read(result)
    variables = {each.name: Filled.open(result, each.name) for each in model.variables}
    records = {
        each.name: stored_record(job, variables[each.name], each) for each in model.variables
    }
    fills = {name: _fill(variables[name], record) for name, record in records.items()}
    varying = [
        FilledVariable(fills[each.name], records[each.name], each.fit)
        for each in model.variables
        if each.fit
    ]

    def counted() -> list[Record]:
        return [with_census(job, records[each.fill.name]) for each in varying]

    draws = method_of(result.settings).ensembles
    made = draws.simulators(job, varying, model.states, counted) if varying else []
    simulators = {simulator.fill.name: simulator for simulator in made}
    if not all(simulator.correlations.is_fitted for simulator in made):
        log.warning(
            "%s was fitted by a release that did not measure how its errors are correlated, so "
            "errors of means may be too small; `xdineof refit` measures that",
            result.location,
        )
    return [
        Drawable(variables[name], records[name], fills[name], simulators.get(name))
        for name in names
    ]
