"""The methods. Each is a short list of components, which `fit` and `apply` go through in order."""

from collections.abc import Sequence

from xdineof.cubes import plan
from xdineof.cubes.plan import Plan
from xdineof.execution.cluster import Cluster
from xdineof.methods.auto import AUTO
from xdineof.methods.dineof import DINEOF, DINEOFOI
from xdineof.methods.kaplan import KALMAN, OI, PROJECTION, SMOOTHER
from xdineof.methods.method import Method
from xdineof.reading import Series
from xdineof.settings import Settings

METHODS = {
    "auto": AUTO,
    "dineof": DINEOF,
    "dineofoi": DINEOFOI,
    "projection": PROJECTION,
    "oi": OI,
    "kalman": KALMAN,
    "smoother": SMOOTHER,
}


def method_of(settings: Settings) -> Method:
    return METHODS[settings.method]


def make_plan(
    inputs: Sequence[Series], settings: Settings, cluster: Cluster, remote_output: bool = False
) -> Plan:
    """Lay the variables out for the chosen method, by what its components say that they cost."""
    costs = method_of(settings).costs(inputs, settings)
    return plan.make_plan(inputs, costs, settings, cluster, remote_output)
