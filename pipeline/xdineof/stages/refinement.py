"""The DINEOF iteration over every pixel, from the modes of a sample.

Each iteration is one block Lanczos pass. It leaves X @ W in scratch, from which the next one makes
the loadings, so nothing that is per pixel reaches the client.
"""

from dataclasses import replace

import numpy as np

from xdineof.cubes.fields import Field, LowRank, Stored
from xdineof.cubes.matrix import Matrix, Panel
from xdineof.execution.job import Array, Job
from xdineof.stages import decomposition, dineof, loadings
from xdineof.stages.decomposition import Rows
from xdineof.stages.dineof import Fit
from xdineof.stages.held import Decomposition
from xdineof.stages.sample import Sample
from xdineof_tasks.eof import complete
from xdineof_tasks.eof.complete import Truncated
from xdineof_tasks.eof.iteration import SPARE_VECTORS
from xdineof_tasks.eof.lanczos import orthonormal
from xdineof_tasks.eof.temporal_filter import TemporalFilter

MOST_PASSES = 3
"""The first pass makes most of the gain, and five more after these lower the RMSE by under 0.1%."""


def _block(vectors: np.ndarray, others: np.ndarray, smoothing: TemporalFilter) -> np.ndarray:
    """W. Under a filter F the loadings need X @ V, and the next modes X @ F.T @ V."""
    smoothed = [smoothing.apply_transposed(vectors)] if smoothing.alpha else []
    return orthonormal(np.hstack([vectors, others, *smoothed]))


def _array(job: Job, panel: Panel, layers: int) -> Array:
    return job.array((layers, *panel.shape[1:]), (layers, *decomposition.area_of_pass(panel)[1:]))


def _first_loadings(job: Job, matrix: Matrix, fit: Fit) -> list[Array]:
    start, arrays = fit.final.leading(fit.modes), []
    for index, panel in enumerate(matrix.panels()):
        basis = loadings.regress(job, panel, start.regression(index, fit.columns, len(matrix.days)))
        job.discard(basis.unresolved)
        arrays.append(basis.patterns)
    return arrays


def _change(before: np.ndarray, now: Truncated) -> float:
    """The sum of the squares of the part of the new fit that lies outside the earlier modes."""
    modes = before.shape[1]
    vectors = now.modes.vectors[:, :modes]
    outside = vectors - before @ (before.T @ vectors)
    return float(np.sum(outside**2 * now.modes.energies.sum(axis=0)[:modes]))


def refine(job: Job, matrix: Matrix, sample: Sample, fit: Fit) -> Fit:
    """`fit` with the final modes of all pixels."""
    settings, columns, modes, panels = job.settings, fit.columns, fit.modes, matrix.panels()
    width, root = len(fit.final.gains), np.sqrt(len(columns))
    smoothing = dineof.temporal_filter(matrix.days[columns], fit.alpha, settings)
    usable = [member.usable_pixels(settings.min_coverage) for member in matrix.members]
    cells = len(columns) * np.array(sample.populations)

    arrays = _first_loadings(job, matrix, fit)
    maps: list[Field] = [Stored(array) for array in arrays]
    vectors, further = np.split(fit.final.amplitudes / root, [modes], axis=1)
    spare = np.random.default_rng(settings.seed).standard_normal((len(columns), SPARE_VECTORS))
    others, passes, change = np.hstack([further, spare]), 0, np.inf
    while passes < min(MOST_PASSES, settings.max_iterations) and change >= settings.tolerance:
        amplitudes = np.zeros((len(matrix.days), modes), np.float32)
        amplitudes[columns] = vectors * root
        parts = [Rows(*each, amplitudes) for each in zip(panels, usable, maps, strict=True)]
        block = _block(vectors, others, smoothing)
        earlier, arrays = arrays, [_array(job, panel, block.shape[1]) for panel in panels]
        products, _ = decomposition.multiply(job, parts, columns, block, arrays)
        job.discard(*earlier)
        truncated = wide = complete.truncate(block, products, smoothing)
        if width > modes:  # As on the sample, these are the plain modes of the filled matrix.
            wide = complete.truncate(block, products, replace(smoothing, alpha=0.0))
        passes, change = passes + 1, np.sqrt(_change(vectors, truncated) / cells.sum())
        maps = [LowRank(array, truncated.mixing.T / root) for array in arrays]
        vectors = truncated.modes.vectors[:, :modes]
        others = wide.modes.vectors[:, modes : width + SPARE_VECTORS]
    job.discard(*arrays)

    final = Decomposition(
        (wide.modes.vectors[:, :width] * root).astype(np.float32),
        [],
        list(wide.modes.energies[:, :width] / cells[:, None]),
        wide.gains[:width],
        fit.final.residual,
    )
    return replace(fit, final=final, passes=passes)
