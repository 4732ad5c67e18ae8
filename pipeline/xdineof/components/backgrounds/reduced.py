"""What the backgrounds share that are one reduced-space analysis of all variables."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from xdineof.components.blend import Offer
from xdineof.components.component import JointComponent
from xdineof.components.filling import Filling
from xdineof.components.reduced.model import ReducedAnalysis, ReducedModel
from xdineof.cubes.matrix import Matrix
from xdineof.reading import Series
from xdineof.settings import Settings
from xdineof.stages import dineof
from xdineof_tasks.reduced.estimators import Statistics

DINEOF_SETTINGS = ("filter_alpha", "filter_steps", "tolerance", "max_iterations")


class ReducedBackground(JointComponent[ReducedModel]):
    """Such a background has no rivals, so it enters no candidates. Its fit sets `run.reduced`."""

    stores = ReducedModel

    def check(self, inputs: Sequence[Series], settings: Settings) -> None:
        dineof.check_size(inputs, settings)

    @abstractmethod
    def analyse(
        self, model: ReducedModel, matrix: Matrix, statistics: Statistics, fitted: np.ndarray
    ) -> ReducedAnalysis:
        """Analyse any images. The `fitted` columns get the errors that they would have in a fit."""

    def apply(self, model: ReducedModel, variables: Sequence[Filling]) -> None:
        run = variables[0].run
        if run.fit and run.fit.reduced:
            run.reduced = run.fit.reduced.final
        else:
            with run.job.stage("per-image OI"):
                matrix = run.matrix()
                statistics = model.statistics(run.job, matrix.panels(), matrix.clustering())
                run.reduced = self.analyse(model, matrix, statistics, np.zeros(0, int))
        for variable, eofs in zip(variables, run.reduced.variables(), strict=True):
            variable.offers[self.name] = Offer(eofs.field(), eofs)
