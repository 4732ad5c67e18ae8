"""What a method is: its components, in the order in which the data pass through them."""

from collections.abc import Sequence
from dataclasses import dataclass

from xdineof.components.component import BaseComponent
from xdineof.components.ensembles.simulator import Draws
from xdineof.cubes.cost import Cost
from xdineof.execution.forecast import Outline
from xdineof.reading import Series
from xdineof.settings import Settings


@dataclass(frozen=True, kw_only=True)
class Method:
    preparation: Sequence[BaseComponent] = ()
    """These reject observations or take a part out of them. The result flags what they reject."""
    corrections: Sequence[BaseComponent] = ()
    """These do the same for the analysis alone. Their parts are put back before the `voids`."""
    backgrounds: Sequence[BaseComponent]
    """These offer estimates of the large scales, which validation blends."""
    residuals: Sequence[BaseComponent] = ()
    """These add the small scales, from what the blend leaves of the observations."""
    errors: BaseComponent
    voids: Sequence[BaseComponent] = ()
    """These revise the values and errors where there are no data at all."""
    ensembles: Draws
    """This learns how the errors are correlated, and draws the members of a finished fill."""

    @property
    def components(self) -> list[BaseComponent]:
        analysis = *self.corrections, *self.backgrounds, *self.residuals, self.errors
        return [*self.preparation, *analysis, *self.voids, self.ensembles]

    @property
    def heeded_settings(self) -> set[str]:
        return {setting for component in self.components for setting in component.heeds}

    def costs(self, inputs: Sequence[Series], settings: Settings) -> list[Cost]:
        """Add up what the components declare, for each variable."""
        return [
            sum((component.cost(series, settings) for component in self.components), Cost())
            for series in inputs
        ]


def outline(costs: Sequence[Cost], is_update: bool) -> Outline:
    """List the stages that a run is expected to go through, with their relative times."""
    fitting, applying = (
        tuple((name, time / len(costs)) for cost in costs for name, time in getattr(cost, stages))
        for stages in ("fit_stages", "apply_stages")
    )
    drift = ("drift", sum(time for _, time in applying))
    middle = (*applying, drift) if is_update else (*fitting, *applying)
    return ("read", 3), *middle, ("write", 4), ("publish", 4)
