"""Local OI in space and time of what the background leaves, with regional covariances."""

from dataclasses import dataclass, replace

import numpy as np

from xdineof.components.candidates import Candidates
from xdineof.components.component import Component
from xdineof.components.filling import Filling
from xdineof.components.fitting import Fitting, TrialAnalysis
from xdineof.cubes.cost import Cost
from xdineof.cubes.geometry import Geometry
from xdineof.cubes.regional import Regional, lattice_of
from xdineof.reading import Series
from xdineof.settings import Settings
from xdineof.stages import covariances, windows
from xdineof.stages.local import LocalModel, Tuning, added_variance
from xdineof_tasks.local import tuning

COVARIANCE_SETTINGS = ("length_km", "time_scale", "snr")


def _tuned(candidates: Candidates) -> LocalModel:
    """Adjust the noise and the balance of scales of the candidates' local OI, region by region."""
    local, training, plain = candidates.local, candidates.training, candidates.plain
    if not local.regional:  # The user has set the covariance, or there is little to go by.
        return local
    pixel = Geometry(training.grid).pixel
    trials = [
        replace(local, tuning=Tuning(pixel, Regional(trial.reshape(-1, 1, 1), 1)))
        for trial in tuning.TRIALS
    ]
    points = candidates.tiles.run(
        *(trial.trial(training, training.anomaly, [plain], rough=True) for trial in trials)
    )
    misses = np.vstack([candidates.misses([plain]), points.misses])
    lattice = lattice_of(training, covariances.REGION_PIXELS).all_year()
    at_nodes = tuning.fit(lattice, points.images, points.pixels, misses)
    return replace(local, tuning=Tuning(pixel, Regional.of(candidates.job, lattice, at_nodes)))


def _noise(variable: Fitting) -> float:
    """Return the geometric mean of two estimates of the noise variance.

    The variogram takes some noise for signal, and differences take some signal for noise.
    """
    by_variogram = variable.candidates.local.covariance.noise
    if not np.isfinite(by_differences := windows.noise_variance(variable.job, variable.training)):
        return by_variogram
    return float(np.sqrt(by_variogram * np.clip(by_differences, by_variogram, 4 * by_variogram)))


@dataclass(frozen=True)
class LocalOI(Component[LocalModel]):
    tuned: bool = True
    """Whether the validation points adjust the covariances that the variograms give."""

    name = "local_oi"
    stores = LocalModel
    heeds = COVARIANCE_SETTINGS

    def cost(self, series: Series, settings: Settings) -> Cost:
        return Cost(
            mosaics=1,
            passes_over_tiles=1,
            mosaics_written=1,
            observation_reads=6,
            mosaic_reads=3,
            fit_stages=(("calibrate", 10),),
            apply_stages=(("local OI", 28),),
        )

    def fit(self, variable: Fitting) -> LocalModel:
        job, training, candidates = variable.job, variable.training, variable.candidates
        background = variable.background.field()
        with job.stage("calibrate"):
            # EOFs fit their own observations better than the gaps, so their residuals alone would
            # give too small a covariance. That of the candidates' local OI keeps a share.
            earlier = _tuned(candidates) if self.tuned else candidates.local
            residual = training.anomaly - background
            local = covariances.calibrate_regions(job, training, residual, earlier)
            points = variable.error_tiles.run(local.trial(training, training.anomaly, [background]))
            noise = _noise(variable)
        variable.trial = TrialAnalysis(variable.background, local, noise, points.misses[0])
        return local

    def apply(self, local: LocalModel, variable: Filling) -> None:
        job, record = variable.job, variable.record
        residual = record.anomaly - variable.large
        if variable.adapts and not record.wanted.trial:
            # The stored covariances are of what covariates leave, so too small where one lacks.
            earlier = None if variable.gap_factors.max() > 1 else local
            with job.stage("calibrate"):
                local = covariances.calibrate_regions(job, record, residual, earlier)
        with job.stage("local OI"):
            small = local.analyse(job, record, residual, wanted=variable.wanted)
            variable.add_variance(added_variance(job, record, small))
        variable.small, variable.local = small, local
