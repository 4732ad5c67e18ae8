from typing import Annotated

from cyclopts import Parameter

from xdineof.cli import console
from xdineof.commands import display


def demo(folder: Annotated[str, Parameter(name="DIR")] = "xdineof-demo", /) -> None:
    """Simulate a cloudy sea, fill it, and compare the result with the truth.

    Parameters
    ----------
    folder
        Where the simulated input, the result and a picture are saved.
    """
    console.start()
    from xdineof.commands.demo import run_demo

    print(run_demo(folder, display.stages()))
