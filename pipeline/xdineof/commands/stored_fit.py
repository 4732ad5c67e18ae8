"""Filling other dates with the model of a store, which stays as it is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import xarray as xr

from xdineof.commands import pipeline, stored_settings
from xdineof.commands.inputs import Inputs, open_inputs
from xdineof.commands.retention import likeness, scenes
from xdineof.cubes.plan import Plan
from xdineof.errors import InputError
from xdineof.execution.job import Job
from xdineof.methods import apply, method_of
from xdineof.methods.method import outline
from xdineof.output import stored_model, stored_summary
from xdineof.output.contents import Contents
from xdineof.output.diagnostics import coverage_of
from xdineof.output.layers import outside_domain
from xdineof.output.observations import StoredVariable
from xdineof.output.result import Result
from xdineof.reading import Series
from xdineof.reading.references import open_changing_mask
from xdineof.settings import ARRAY, Execution, Settings
from xdineof.stages import intake
from xdineof.storage.exports import export_format
from xdineof.storage.locations import Location

FREE = (
    *("start", "end", "skip_bad_files", "duplicate_times", "date_pattern", "covariate", "var"),
    *("bounds", "max_gap", "max_error", "step", "forecast", "keep_observed", "ghrsst", "overwrite"),
    *Execution.model_fields,
)
"""The settings that may differ from the store's, since the model does not rest on them."""


@dataclass(frozen=True, eq=False)
class StoredFit:
    result: Result
    settings: Settings
    """The store's, with the user's changes."""

    @classmethod
    def open(cls, store: str, changes: Settings) -> Self:
        if kind := export_format(location := Location.parse(store, changes.storage_options)):
            raise InputError(f"{location} is a {kind} output, which keeps no model; give a store")
        result = Result.open(location)
        given, held = changes.recorded(), result.settings.recorded()
        for key in sorted(changes.model_fields_set - set(FREE)):
            if given[key] != held[key]:
                raise InputError(
                    f"--{key.replace('_', '-')} does not go with --model, since the model was "
                    "fitted with another; leave one of them out"
                )
        if changes.var and set(changes.var) != set(result.variables):
            names = ", ".join(result.variables)
            raise InputError(f"the model in {location} is of {names}; leave --var out")
        for variable in map(result.settings.variable, result.variables):
            stored_settings.covariates_at(variable, changes.covariate)
        without_inputs = [
            result.settings.variable(name).model_copy(update={"inputs": ()})
            for name in result.variables
        ]
        stored = result.settings.model_copy(update={"var": (), "variables": tuple(without_inputs)})
        free = {key: getattr(changes, key) for key in changes.model_fields_set & set(FREE)}
        wanted = Settings().model_copy(update={"start": None, "end": None} | free | {"var": ()})
        return cls(result, stored_settings.overridden(stored, wanted))

    def open_inputs(self, inputs: Inputs) -> list[Series]:
        """The store knows its domain, so a mask is read only if it changes in time."""
        settings, names = self.settings, self.result.variables
        if isinstance(inputs, xr.DataArray) and len(names) == 1:
            inputs = inputs.rename(names[0])
        unmasked = tuple(
            variable.model_copy(update={"mask": None}) for variable in settings.variables
        )
        opened = open_inputs(inputs, settings.model_copy(update={"variables": unmasked}))
        if {series.name for series in opened} != set(self.result.names):
            raise InputError(
                f"the input has other levels than the model in {self.result.location}; give it "
                f"{', '.join(self.result.names)}"
            )
        by_name = {series.name: series for series in opened}
        return [self._like_stored(by_name[name]) for name in self.result.names]

    def _like_stored(self, new: Series) -> Series:
        old = StoredVariable.of(self.result, new.name).series
        new = scenes.on_grid_of(old, new)
        if fault := likeness.other_grid(new, old) or likeness.other_meaning(new, old):
            raise InputError(
                f"the model in {self.result.location} does not fit {new.name}, which {fault}; "
                "convert the input, or fill it without --model"
            )
        mask = self.settings.variable(new.name).mask
        if old.changing_mask and mask and mask != ARRAY:
            current = open_changing_mask(mask, new, self.settings.storage_options)
            return replace(new, changing_mask=current)
        return new

    def analyse(self, job: Job, inputs: Sequence[Series], plan: Plan) -> Contents:
        """The result reports the store's EOFs and scores, since the model is the same."""
        job.stages.follow(outline(plan.costs, is_update=True))
        with job.stage("read"):
            model = stored_model.read(self.result, load=plan.in_memory)
            staged = [
                intake.stage(job, series, layout, fitted.scaling, outside_domain(fitted.gap_flags))
                for series, layout, fitted in zip(
                    inputs, plan.layouts, model.variables, strict=True
                )
            ]
        method = method_of(job.settings)
        records = apply.prepare(job, method, model, staged)
        analyses = apply.apply(job, method, model, records)
        summary = stored_summary.read(self.result, coverage_of(records))
        return pipeline.contents_of(job, model, records, analyses, summary)
