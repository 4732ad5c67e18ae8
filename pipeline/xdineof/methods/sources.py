"""Where the reduced-space methods get their EOFs: DINEOF, pairwise covariances, or another run."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xdineof.cubes.fields import Constant, Field, Reindexed, Stored
from xdineof.cubes.matrix import Matrix, Panel
from xdineof.cubes.regions import spans, whole
from xdineof.errors import InputError
from xdineof.execution.job import Job
from xdineof.stages import dineof, refinement, sample
from xdineof.stages.dineof import Fit
from xdineof.stages.held import Decomposition
from xdineof.stages.sample import Sample, Scattered
from xdineof.storage.locations import Location
from xdineof_tasks.reduced import normal

PAIRWISE_PIXELS = 4000
TRUNCATED_MODES = 40
CURVE_RIDGES = np.geomspace(1, 4**5, 6)


def with_truncated(modes: int) -> int:
    """Kaplan et al. (1997, section 3.3) treat the modes up to 4 L as correlated error."""
    return min(4 * modes, modes + TRUNCATED_MODES)


@dataclass(frozen=True, eq=False)
class Source:
    sample: Sample
    fit: Fit
    known: list[Field] | None
    """For each member, patterns that are to be kept as they are, and NaN where there are none."""
    known_in_trial: list[Field] | None = None


def find(job: Job, matrix: Matrix, noise: list[float]) -> Source:
    settings = job.settings
    origin = "dineof" if settings.method in ("dineof", "dineofoi") else settings.eofs
    if origin == "pairwise":
        _refuse_large(matrix, settings.min_coverage)
    with job.stage("pack"):
        picked = sample.gather(job, matrix, settings.min_coverage, everything=origin == "pairwise")
    with job.stage("fit EOFs"):
        if origin == "pairwise":
            fit = _pairwise(job, matrix, picked, noise)
        elif origin != "dineof":
            return _stored(job, matrix, picked, Location.parse(origin, settings.storage_options))
        else:
            widened = settings.method not in ("dineof", "dineofoi")
            fit = dineof.fit(job, matrix, picked, with_truncated if widened else int)
            if not picked.complete:
                return Source(picked, refinement.refine(job, matrix, picked, fit), None)
            if widened:
                return Source(picked, fit, None)
    known: list[list[Field]] = [
        list(map(Scattered, found.loadings, picked.places)) for found in (fit.final, fit.trial)
    ]
    return Source(picked, fit, *known)


def _refuse_large(matrix: Matrix, min_coverage: float) -> None:
    pixels = sum(np.count_nonzero(m.record.usable_pixels(min_coverage)) for m in matrix.members)
    if pixels > PAIRWISE_PIXELS:
        raise InputError(
            f"--eofs pairwise holds a pixels x pixels matrix and takes at most {PAIRWISE_PIXELS} "
            f"pixels, not {pixels}; use --eofs dineof, a smaller box or a coarser grid"
        )


def _rows(panels: list[Panel], columns: np.ndarray, part: str = "values") -> np.ndarray:
    """Some columns of the sample, as an (image, pixel) array."""
    fields = [Reindexed(getattr(panel, part), columns) for panel in panels]
    cubes = [
        f.read(whole((len(columns), *p.shape[1:]))) for f, p in zip(fields, panels, strict=True)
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
        grid = member.record.series.grid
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
    return _judge(job, picked, columns, most, trial, final)


def _stored(job: Job, matrix: Matrix, picked: Sample, store: Location) -> Source:
    from xdineof.methods.stored_eofs import stored_eofs

    known: list[Field] = []
    on_sample = []
    for member, pixels in zip(matrix.members, picked.pixels, strict=True):
        if not member.primary:
            raise InputError("--eofs STORE cannot be combined with lagged copies")
        eofs = stored_eofs(job, store, member.record)
        known.append(Stored(eofs))
        on_sample.append(np.nan_to_num(sample.values_at(job, eofs, len(eofs), pixels)))
    patterns = np.hstack(on_sample)
    if (job.settings.modes or 0) > len(patterns):
        raise InputError(f"{store} holds only {len(patterns)} EOFs; lower --modes")
    columns = dineof.fitted_columns(matrix, job.settings)
    most = job.settings.modes or min(job.settings.max_modes, len(patterns))
    return Source(picked, _judge(job, picked, columns, most, patterns, patterns), known, known)


def _project(
    panels: list[Panel], patterns: np.ndarray, residual: float, columns: np.ndarray
) -> tuple:
    """OI amplitudes; and at the points, the squared misses for each ridge and number of modes."""
    values, held = _rows(panels, columns), _rows(panels, columns, "points") != 0
    seen = ~np.isnan(values)
    values = np.nan_to_num(values)
    modes = len(patterns)
    information, scores = normal.normal_equations(patterns, values, (seen & ~held).astype("f4"))
    amplitudes = normal.solve(information, scores, np.full(modes, residual, "f4"))
    misses = np.zeros((len(CURVE_RIDGES), modes))
    for t in np.flatnonzero(held.any(axis=1)):
        seen_matrix = normal.unpack(information[t]).astype(float)
        for row, ridge in zip(misses, CURVE_RIDGES * residual, strict=True):
            # The leading blocks of one Cholesky factor solve for every number of modes.
            jitter = np.diag(ridge + 1e-5 * seen_matrix.diagonal())
            inverse = np.linalg.inv(np.linalg.cholesky(seen_matrix + jitter))
            guesses = np.cumsum(
                (inverse @ scores[t])[:, None] * (inverse @ patterns[:, held[t]]), 0
            )
            row += np.sum((guesses - values[t, held[t]]) ** 2, axis=1)
    return [amplitudes], misses, np.count_nonzero(held)


def _judge(
    job: Job, picked: Sample, columns: np.ndarray, most: int, trial: np.ndarray, final: np.ndarray
) -> Fit:
    """Choose how many of these (mode, pixel) patterns to keep, and find their amplitudes."""
    slabs = [(columns[part],) for part in spans(len(columns), max(1_000_000 // picked.size, 8))]
    edges = np.cumsum([len(pixels) for pixels in picked.pixels])[:-1]

    def decompose(patterns: np.ndarray, panels: list[Panel]) -> tuple[Decomposition, np.ndarray]:
        patterns = patterns.astype(np.float32)
        residual = float(np.clip(1 - np.mean(np.sum(patterns**2, axis=0)), 0.02, 1))
        ((amplitudes, misses, count),) = job.totals(
            partial(_project, panels, patterns, residual), [slabs]
        )
        loadings = np.split(patterns[:, None], edges, axis=2)
        result = Decomposition(
            np.vstack(amplitudes),
            loadings,
            [np.mean(own**2, axis=(1, 2)) for own in loadings],
            np.ones(len(patterns)),
            [residual] * len(loadings),
        )
        return result, np.sqrt(misses.min(axis=0)[:most] / max(count, 1))

    without, curve = decompose(trial, picked.panels)
    everything, _ = decompose(
        final, [replace(panel, points=Constant(False)) for panel in picked.panels]
    )
    modes = job.settings.modes or (int(np.argmin(curve)) + 1 if curve.any() else most)
    return Fit(columns, modes, without, everything, curve.tolist())
