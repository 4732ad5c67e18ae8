"""Where a reduced-space model gets its EOFs: DINEOF, pairwise covariances, or another run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xdineof.cubes.fields import Constant, Field, Reindexed, Stored
from xdineof.cubes.matrix import Matrix, Panel
from xdineof.cubes.record import Record
from xdineof.cubes.regions import spans, whole
from xdineof.errors import InputError
from xdineof.execution.job import Array, Job
from xdineof.stages import dineof, refinement, sample, windows
from xdineof.stages.dineof import Fit
from xdineof.stages.held import Decomposition
from xdineof.stages.sample import Sample, Scattered
from xdineof.storage.locations import Location
from xdineof_tasks.reduced import truncation

PAIRWISE_PIXELS = 4000
TRUNCATED_MODES = 40
"""At most so many modes beyond the kept ones count as correlated error."""

StoredEofs = Callable[[Job, Record], Array]
"""Reads the (mode, row, column) EOFs of `--eofs STORE`, scaled for a record."""


def with_truncated(modes: int) -> int:
    """Kaplan et al. (1997, section 3.3) treat the modes up to 4 L as correlated error."""
    return min(4 * modes, modes + TRUNCATED_MODES)


@dataclass(frozen=True, eq=False)
class Source:
    """Temporal modes, and the sample of pixels that they were judged on."""

    sample: Sample
    fit: Fit
    noise: list[float]
    """The noise variance of each member of the matrix."""
    known: list[Field] | None = None
    """For each member, patterns that are to be kept as they are, and NaN where there are none."""
    known_in_trial: list[Field] | None = None
    """The same without the validation points."""


def _measure_noise(job: Job, matrix: Matrix) -> list[float]:
    return matrix.per_member([windows.noise_variance(job, record) for record in matrix.records])


def _bounded_noise(measured: list[float], fit: Fit) -> list[float]:
    """The noise cannot exceed what the modes leave. If it cannot be told, it is half of that."""
    return [
        max(min(noise, 0.95 * most) if np.isfinite(noise) else most / 2, 1e-8)
        for noise, most in zip(measured, fit.final.residual, strict=True)
    ]


def _pack(job: Job, matrix: Matrix, everything: bool = False) -> Sample:
    with job.stage("pack"):
        return sample.gather(job, matrix, job.settings.min_coverage, everything)


def _with_own_loadings(picked: Sample, fit: Fit, noise: list[float]) -> Source:
    final, trial = (
        list[Field](map(Scattered, decomposition.loadings, picked.places))
        for decomposition in (fit.final, fit.trial)
    )
    return Source(picked, fit, _bounded_noise(noise, fit), final, trial)


def by_dineof(job: Job, matrix: Matrix, further_modes: bool = False) -> Source:
    """Run DINEOF. The `further_modes` are those that are to count as correlated error."""
    noise, picked = _measure_noise(job, matrix), _pack(job, matrix)
    with job.stage("fit EOFs"):
        fit = dineof.fit(job, matrix, picked, with_truncated if further_modes else int)
        if not picked.complete:
            fit = refinement.refine(job, matrix, picked, fit)
        elif not further_modes:
            return _with_own_loadings(picked, fit, noise)
    return Source(picked, fit, _bounded_noise(noise, fit))


def by_pairs(job: Job, matrix: Matrix) -> Source:
    """Take the EOFs of the covariance of each pair of pixels (Kaplan et al. 1997, section 3.2)."""
    min_coverage = job.settings.min_coverage
    pixels = sum(np.count_nonzero(m.record.usable_pixels(min_coverage)) for m in matrix.members)
    if pixels > PAIRWISE_PIXELS:
        raise InputError(
            f"--eofs pairwise holds a pixels x pixels matrix and takes at most {PAIRWISE_PIXELS} "
            f"pixels, not {pixels}; use --eofs dineof, a smaller box or a coarser grid"
        )
    noise, picked = _measure_noise(job, matrix), _pack(job, matrix, everything=True)
    with job.stage("fit EOFs"):
        return _with_own_loadings(picked, _pairwise(job, matrix, picked, noise), noise)


def from_store(job: Job, matrix: Matrix, stored_eofs: StoredEofs) -> Source:
    """Take the EOFs of another run."""
    if not all(member.primary for member in matrix.members):
        raise InputError("--eofs STORE cannot be combined with lagged copies")
    settings, noise, picked = job.settings, _measure_noise(job, matrix), _pack(job, matrix)
    with job.stage("fit EOFs"):
        maps = [stored_eofs(job, record) for record in matrix.records]
        on_sample = [
            np.nan_to_num(sample.values_at(job, eofs, len(eofs), pixels))
            for eofs, pixels in zip(maps, picked.pixels, strict=True)
        ]
        patterns = np.hstack(on_sample)
        if (settings.modes or 0) > len(patterns):
            store = Location.parse(settings.eofs, settings.storage_options)
            raise InputError(f"{store} holds only {len(patterns)} EOFs; lower --modes")
        columns = dineof.fitted_columns(matrix, settings)
        most = settings.modes or min(settings.max_modes, len(patterns))
        fit = _truncate(job, picked, columns, most, patterns, patterns)
    known = list[Field](map(Stored, maps))
    return Source(picked, fit, _bounded_noise(noise, fit), known, known)


def _rows(panels: list[Panel], columns: np.ndarray, part: str = "values") -> np.ndarray:
    """Read some columns of the sample, as an (image, pixel) array."""
    fields = [Reindexed(getattr(panel, part), columns) for panel in panels]
    cubes = [
        field.read(whole((len(columns), *panel.shape[1:])))
        for field, panel in zip(fields, panels, strict=True)
    ]
    return np.hstack([cube[:, 0] for cube in cubes])


def _pair_sums(panels: list[Panel], columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from xdineof_tasks.eof.pairwise import pair_sums

    return pair_sums(_rows(panels, columns))


def _pairwise(job: Job, matrix: Matrix, picked: Sample, noise: list[float]) -> Fit:
    import scipy.sparse

    from xdineof_tasks.eof import pairwise

    columns = dineof.fitted_columns(matrix, job.settings)
    most = dineof.most_modes(job.settings, len(columns), picked.size)
    width = max(min(with_truncated(most), len(columns) - 1, picked.size - 1), most)
    filters, areas = [], []
    for member, pixels in zip(matrix.members, picked.pixels, strict=True):
        grid = member.record.grid
        index = np.full(grid.shape, -1)
        index.flat[pixels] = np.arange(len(pixels))
        filters.append(pairwise.shapiro_filter(index, len(pixels), grid.periodic))
        area = np.broadcast_to(grid.areas(), grid.shape).ravel()[pixels]
        areas.append(np.maximum(area / area.mean(), 1e-3))
    smoothing = scipy.sparse.block_diag(filters, format="csr")
    noises = np.repeat(np.nan_to_num(noise, posinf=0), list(map(len, picked.pixels)))

    def patterns(panels: list[Panel]) -> np.ndarray:
        slabs = [(columns[part],) for part in spans(len(columns), 2048)]
        sums, counts = job.runner.total(partial(_pair_sums, panels), slabs)
        return pairwise.scaled_eofs(sums, counts, smoothing, np.hstack(areas), noises, width)

    training = [panel.training() for panel in picked.panels]
    trial, final = (job.step(partial(patterns, panels)) for panels in (training, picked.panels))
    return _truncate(job, picked, columns, most, trial, final)


def _project(
    panels: list[Panel], patterns: np.ndarray, residual: float, columns: np.ndarray
) -> tuple:
    hidden = _rows(panels, columns, "points") != 0
    projection = truncation.project(_rows(panels, columns), hidden, patterns, residual)
    return [projection.amplitudes], projection.squared_misses, np.count_nonzero(hidden)


def _truncate(
    job: Job, picked: Sample, columns: np.ndarray, most: int, trial: np.ndarray, final: np.ndarray
) -> Fit:
    """Choose how many of some (mode, pixel) patterns to keep, and find their amplitudes.

    The `trial` patterns were made without the validation points, and the `final` ones with them.
    """
    slabs = [(columns[part],) for part in spans(len(columns), max(1_000_000 // picked.size, 8))]
    edges = np.cumsum([len(pixels) for pixels in picked.pixels])[:-1]

    def decompose(patterns: np.ndarray, panels: list[Panel]) -> tuple[Decomposition, np.ndarray]:
        patterns = patterns.astype(np.float32)
        residual = float(np.clip(1 - np.mean(np.sum(patterns**2, axis=0)), 0.02, 1))
        ((amplitudes, squares, count),) = job.totals(
            partial(_project, panels, patterns, residual), [slabs]
        )
        loadings = np.split(patterns[:, None], edges, axis=2)
        decomposition = Decomposition(
            np.vstack(amplitudes),
            loadings,
            [np.mean(of_member**2, axis=(1, 2)) for of_member in loadings],
            np.ones(len(patterns)),
            [residual] * len(loadings),
        )
        return decomposition, np.sqrt(squares.min(axis=0)[:most] / max(count, 1))

    without_points, curve = decompose(trial, picked.panels)
    everything, _ = decompose(
        final, [replace(panel, points=Constant(False)) for panel in picked.panels]
    )
    modes = job.settings.modes or (int(np.argmin(curve)) + 1 if curve.any() else most)
    return Fit(columns, modes, without_points, everything, curve.tolist())
