"""All that a store keeps of a fit. The names of these fields are part of the format."""

from dataclasses import dataclass, field
from typing import Any

from xdineof.components.filling import VariableFit
from xdineof.cubes.record import Scaling
from xdineof.execution.job import Array
from xdineof.stages.covariate_inputs import CovariateModel


@dataclass(frozen=True)
class VariableModel:
    name: str
    scaling: Scaling
    """The scaling with which the variable is staged."""
    gap_flags: Array
    """The (1, row, column) map of the flag that each pixel has where it is not observed."""
    covariates: list[CovariateModel] = field(default_factory=list)
    fit: VariableFit | None = None
    """None for a variable that is constant."""

    @property
    def constant(self) -> bool:
        return self.fit is None

    def state(self, component: str) -> Any:
        """Return the state of the component of this name, or None if it takes no part."""
        return self.fit.states.get(component) if self.fit else None


@dataclass(frozen=True)
class Model:
    variables: list[VariableModel]
    states: dict[str, Any] = field(default_factory=dict)
    """The state of each joint component that takes part, by its name."""
