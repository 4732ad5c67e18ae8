"""The mean over a region, and its standard error from the full error covariance.

The error has up to three parts, whose variances add:

- in the gaps, that of the amplitudes: x.T P x (Beckers et al. 2006, eq. 38; Kaplan 1997, eq. 18);
- the rest of the error there, with the correlation measured at the validation points;
- at observed cells, the noise that the analysis took up, or the signal that it left out.

In an image that was kriged in time, all cells share the error of the region's own change.
"""

from dataclasses import dataclass, replace

import numpy as np

from xdineof.commands.average.stored_records import stored_record
from xdineof.commands.session import connected
from xdineof.components.backgrounds.reduced import ReducedBackground
from xdineof.components.errors.amplitude_errors import AmplitudeErrors
from xdineof.components.errors.error_map import ErrorMap
from xdineof.components.voids.empty_images import EmptyImages
from xdineof.conventions import flag_values
from xdineof.cubes.fields import Apply, Field
from xdineof.cubes.matrix import Matrix
from xdineof.cubes.plan import block_shape
from xdineof.cubes.regions import Region, indices_of, slabs
from xdineof.errors import InputError
from xdineof.execution.job import Array, Job
from xdineof.execution.progress import Stages
from xdineof.methods import method_of
from xdineof.methods.model import Model
from xdineof.output import stored_model
from xdineof.output.canonical import Canonical, InStore
from xdineof.output.result import Result
from xdineof.output.variables import ERROR, FLAG, OBSERVATION
from xdineof.settings import Execution
from xdineof_tasks import normal
from xdineof_tasks.errors import correlogram

COARSE_SIDE = 192


@dataclass(frozen=True, eq=False)
class _Sums:
    variable: Canonical
    log: bool
    keep_observed: bool
    deviations: Field
    """Of the error in gaps that the amplitudes' covariance does not account for."""
    correlation: np.ndarray
    patterns: Array | None = None
    modes: int = 0

    @property
    def pool(self) -> int:
        """Long correlations are summed on a grid this much coarser, across blocks."""
        return max(4, -(-max(self.variable.grid.shape) // COARSE_SIDE))

    def of_block(self, region: Region, weights: np.ndarray) -> tuple:
        name = self.variable.name
        paths = name, OBSERVATION.path(name), FLAG.path(name)
        values, seen, flags = (InStore(self.variable, path).read(region) for path in paths)
        empty = weights * np.isin(flags, flag_values.EMPTY)
        weights = weights - empty
        observed, values = flags == flag_values.OBSERVED, np.where(weights > 0, values, 1)
        # How the mean responds to an error in the analysis's own units.
        gain = weights * values * np.float32(np.log(10)) if self.log else weights
        # The store also holds observations that the analysis did not use.
        seen = np.where(observed & (weights > 0), seen.astype(values.dtype), values)
        residual = np.log10(seen / values) if self.log else seen - values
        spread = np.where(observed | (weights == 0), 0, gain * self.deviations.read(region))

        short = 1.5 * self.pool > correlogram.LENGTHS
        variance = (1 - self.correlation.sum()) * np.sum(spread**2, axis=(1, 2), dtype=float)
        variance += correlogram.correlated_variance(
            spread, correlogram.LENGTHS[short], self.correlation[short]
        )
        coarse = np.zeros(
            (len(spread), *(-(-n // self.pool) for n in self.variable.grid.shape)), np.float32
        )
        rows, columns = (indices_of(part) // self.pool for part in region[1:])
        for axis, index in ((1, rows), (2, columns)):
            spread = np.add.reduceat(spread, np.unique(index, return_index=True)[1], axis)
        coarse[:, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1] = spread

        loadings = np.zeros((len(values), 0))
        if self.patterns is not None:
            loadings = np.tensordot(
                gain * ~observed,
                self.patterns[: self.modes, region[1], region[2]],
                ((1, 2), (1, 2)),
            )
        lost = np.zeros_like(gain)
        if (
            unseen := np.isin(flags, (flag_values.SPARSE_IMAGE, flag_values.FORECAST))
            & (weights > 0)
        ).any():
            lost = np.where(unseen, gain * InStore(self.variable, ERROR.path(name)).read(region), 0)
        terms = weights, empty, weights * values, gain * residual, gain**2 * observed, lost
        return coarse, variance, loadings, *(term.sum(axis=(1, 2), dtype=float) for term in terms)

    def of_slab(self, total: tuple) -> np.ndarray:
        coarse, variance, *rest = total
        long = 1.5 * self.pool <= correlogram.LENGTHS
        variance = variance + correlogram.correlated_variance(
            coarse, correlogram.LENGTHS[long] / self.pool, self.correlation[long]
        )
        return np.column_stack([*rest[1:], variance, rest[0]])


def _with_amplitudes(job: Job, model: Model, sums: _Sums) -> tuple[_Sums, np.ndarray]:
    """For a reduced-space method: its patterns, and each image's packed amplitude covariance."""
    result, (background,) = sums.variable.result, method_of(job.settings).backgrounds
    assert isinstance(background, ReducedBackground)
    reduced, errors = model.states[background.name], model.states[AmplitudeErrors.name]
    varying = [v for v in model.variables if not v.constant]
    matrix = Matrix.of([stored_record(job, Canonical.of(result, v.name), v) for v in varying])
    statistics = reduced.statistics(job, matrix.panels(), matrix.clustering())
    usable = np.flatnonzero(matrix.usable_columns(job.settings.min_coverage))
    analysis = background.analyse(reduced, matrix, statistics, usable)
    ((index, member),) = (
        each for each in matrix.primaries() if each[1].record.name == sums.variable.name
    )
    scale = member.record.scaling.scale
    covariances = errors.covariances(analysis, index)
    deviations = Apply(np.sqrt, errors.members[index].remainder(reduced, index)) * scale
    sums = replace(
        sums,
        deviations=deviations,
        correlation=errors.members[index].correlation,
        patterns=reduced.bases[index].patterns,
        modes=reduced.modes,
    )
    return sums, covariances[member.columns] * scale**2


def regional_mean(
    result: Result, name: str, weights: np.ndarray, settings: Execution
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each image the weighted mean, its standard error, and the share of the weight they cover.

    That is less than one where cells were left empty. `weights` is in canonical order.
    """
    variable, model = Canonical.of(result, name), stored_model.read(result)
    prepared = model.variables[result.names.index(name)]
    weights = np.where(prepared.gap_flags[0] != flag_values.LAND, weights, 0)
    if not weights.any():
        raise InputError(f"the region holds no sea cell of {name}; widen the box or the mask")
    weights = (weights / weights.sum()).astype(np.float32)
    errors = InStore(variable, ERROR.path(name))
    sums = _Sums(
        variable,
        prepared.scaling.log,
        result.settings.keep_observed,
        errors,
        np.zeros(len(correlogram.LENGTHS)),
    )
    covariances = None
    chosen = result.settings.model_copy(
        update={key: getattr(settings, key) for key in Execution.model_fields}
    )
    with connected(chosen) as cluster:
        cluster.check_visible([str(result.location / "zarr.json")], [])
        job = Job(chosen, cluster, Stages())
        if error_model := prepared.state(ErrorMap.name):
            sums = replace(sums, correlation=error_model.correlation)
        elif not prepared.constant:
            sums, covariances = _with_amplitudes(job, model, sums)
        groups = [
            [(region, weights[region[1:]]) for (region,) in group if weights[region[1:]].any()]
            for group in slabs(
                variable.shape, block_shape(variable.shape, cluster.memory_per_thread // 2)
            )
        ]
        table = np.vstack(list(job.totals(sums.of_block, groups, sums.of_slab)))
    (kept, empty, mean, left_out, exposure, lost, variance), loadings = table.T[:7], table[:, 7:]

    at_observed = float(variable.array(ERROR.path(name)).attrs["noise_std"]) ** 2
    if covariances is not None:
        products = normal.pack(loadings[:, :, None] * loadings[:, None] * (2 - np.eye(sums.modes)))
        variance = variance + np.sum(products * covariances, axis=1)
    if outages := prepared.state(EmptyImages.name):
        variance = np.maximum(variance, outages.shared() * lost**2 * (exposure == 0))
    if not sums.keep_observed:
        # Residuals hold the noise that the analysis did not take up, and the signal left out.
        at_observed = abs(np.sum(left_out**2) / max(exposure.sum(), 1e-30) - at_observed)
    error, share = np.sqrt(np.maximum(variance + at_observed * exposure, 0)), kept / (kept + empty)
    divisor = np.where(share > 0, share, np.nan)
    return mean / divisor, error / divisor, share
