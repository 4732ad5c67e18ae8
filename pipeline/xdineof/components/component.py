"""The one interface of all components."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

from xdineof.components.filling import Filling
from xdineof.components.fitting import Fitting
from xdineof.cubes.cost import Cost
from xdineof.reading import Series
from xdineof.settings import Settings

State = TypeVar("State")


@dataclass(frozen=True)
class NoState:
    """What a component stores if all it has to remember is that it takes part."""


class BaseComponent(ABC):
    """What a method knows of a component. Subclass `Component` or `JointComponent`."""

    name: ClassVar[str]
    """The name under which a store keeps its state. It is part of the format."""
    stores: ClassVar[type] = NoState
    """The dataclass of its state. The names of the fields are part of the format too."""
    heeds: ClassVar[tuple[str, ...]] = ()
    """The settings that have no effect on a method without such a component."""
    reads_context: ClassVar[bool] = False
    """Whether it reads the small scales of all images, and not only of those to be delivered."""

    def cost(self, series: Series, settings: Settings) -> Cost:
        """Declare the memory, scratch space, reads and time that it needs for one variable."""
        return Cost()

    def check(self, inputs: Sequence[Series], settings: Settings) -> None:
        """Refuse or warn of what can be seen to be wrong before any value is read."""
        return

    @abstractmethod
    def fit_all(self, variables: Sequence[Fitting]) -> None:
        """Fit it to these variables, and leave its state with them."""

    @abstractmethod
    def apply_all(self, variables: Sequence[Filling]) -> None:
        """Apply it to those of the variables whose model has a state of it."""


class Component(BaseComponent, Generic[State]):
    """A component that treats each variable by itself."""

    @abstractmethod
    def fit(self, variable: Fitting) -> State | None:
        """Take part in the variable's fit, and return the state to store, or None to stay out."""

    @abstractmethod
    def apply(self, state: State, variable: Filling) -> None:
        """Take part in filling any images of the variable: those of the fit, or later ones."""

    def fit_all(self, variables: Sequence[Fitting]) -> None:
        for variable in variables:
            if (state := self.fit(variable)) is not None:
                variable.states[self.name] = state

    def apply_all(self, variables: Sequence[Filling]) -> None:
        for variable in variables:
            if self.name in variable.states:
                self.apply(variable.states[self.name], variable)


class JointComponent(BaseComponent, Generic[State]):
    """A component that treats all variables of a run together, and has one state for them all."""

    @abstractmethod
    def fit(self, variables: Sequence[Fitting]) -> State | None:
        """As `Component.fit`."""

    @abstractmethod
    def apply(self, state: State, variables: Sequence[Filling]) -> None:
        """As `Component.apply`."""

    def fit_all(self, variables: Sequence[Fitting]) -> None:
        run = variables[0].run
        # A trial on one variable's own copy goes without the others, and so without this.
        if list(variables) == run.variables and (state := self.fit(variables)) is not None:
            run.states[self.name] = state

    def apply_all(self, variables: Sequence[Filling]) -> None:
        if self.name in (states := variables[0].run.states):
            self.apply(states[self.name], variables)
