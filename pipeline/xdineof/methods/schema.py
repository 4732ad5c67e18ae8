"""The names under which a store keeps its model. They are part of the format.

A field can be renamed in the code as long as its entry here keeps the stored name. A new field
needs an entry, and a default for the stores that lack it.
"""

from dataclasses import MISSING, fields, is_dataclass
from operator import itemgetter
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

from xdineof.cubes.lattice import Regional
from xdineof.cubes.record import Scaling
from xdineof.errors import InputError
from xdineof.methods.auto.model import AutoModel, Blend, Candidate, VariableModel
from xdineof.methods.auto.patterns import Patterns
from xdineof.methods.auto.relations import Relation
from xdineof.methods.climatology import Climatology
from xdineof.methods.covariates import CovariateModel
from xdineof.methods.cycle import Cycle
from xdineof.methods.dineofoi import CombinedModel
from xdineof.methods.mean_background import Means
from xdineof.methods.model import Model, Preparation
from xdineof.methods.outages import Outages
from xdineof.methods.reduced_model import ReducedModel
from xdineof.methods.screening import Screen
from xdineof.methods.voids import Voids
from xdineof.output.result import Result
from xdineof.stages.error_map import ErrorModel
from xdineof.stages.local import LocalModel, Tuning
from xdineof.stages.patterns import Basis
from xdineof_tasks.local.covariance import Covariance
from xdineof_tasks.reduced.markov import Markov


def _keys(same: str, **renamed: str) -> dict[str, str]:
    """Stored names that are also the fields' names, and `stored="field"` for the others."""
    return {key: key for key in same.split()} | renamed


SCHEMA: dict[type, dict[str, str]] = {
    Model: _keys("variables reduced combined auto voids"),
    Preparation: _keys("name scaling constant gap_flags screen climatology covariates"),
    CovariateModel: _keys("name scaling static units record_step step place missing"),
    Scaling: _keys("log mean scale typical_error"),
    Screen: _keys("means step local weights"),
    Climatology: _keys("maps phases common spread"),
    Voids: _keys("outages unseen seasons"),
    Outages: _keys("scales variances cycle"),
    Cycle: _keys("waves gaps centre rotation maps"),
    Means: _keys("sharp smooth"),
    ReducedModel: _keys(
        "method bases noise prior truncated beta inflation error_inflation error_weights "
        "correlations outage_days outage_factors sparse_errors"
    ),
    Basis: _keys("patterns unresolved"),
    Markov: _keys("mean variance time_scale"),
    CombinedModel: _keys("eofs ridges locals errors"),
    AutoModel: _keys("joint", chains="variables"),
    VariableModel: _keys("means step eofs blend local error relations patterns robust"),
    Blend: _keys("candidates regional"),
    Candidate: _keys("background modes weight"),
    LocalModel: _keys("covariance regional tuning lasting"),
    Tuning: _keys("pixel regional"),
    Patterns: _keys("misfit lasting weight loss"),
    Relation: _keys("name static maps slopes loss"),
    Regional: _keys("values seasons"),
    Covariance: _keys("lengths variances noise", memories="time_terms"),
    ErrorModel: _keys(
        "pixel step activity noise ceiling weights resolved_weight correlation regional "
        "noise_share observed growth"
    ),
}
"""For each class of a model, its fields by their stored names."""


def encode(value: Any) -> Any:
    """A model as dictionaries and lists under the stored names, with its arrays as they are."""
    if type(value) in SCHEMA:
        return {key: encode(getattr(value, name)) for key, name in SCHEMA[type(value)].items()}
    if isinstance(value, list):
        return [encode(item) for item in value]
    if is_dataclass(value) and not hasattr(value, "shape"):
        raise TypeError(f"{type(value).__name__} has no entry in the schema of stored models")
    return value


def decode(data: Any, kind: Any = Model) -> Any:
    """The inverse of `encode`. Raises `KeyError` with a name that is unknown or lacking."""
    if get_origin(kind) is UnionType:
        kind = get_args(kind)[0]
    if isinstance(data, list):
        return [decode(item, get_args(kind)[0] if get_args(kind) else Any) for item in data]
    if kind not in SCHEMA or data is None:
        return data
    names, hints = SCHEMA[kind], get_type_hints(kind)
    values = {names[key]: decode(item, hints[names[key]]) for key, item in data.items()}
    for field in fields(kind):
        if field.name not in values and field.default is field.default_factory is MISSING:
            raise KeyError(next(key for key, name in names.items() if name == field.name))
    return kind(**values)


def migrated(model: dict[str, Any]) -> dict[str, Any]:
    """A stored model of any format, in the present one.

    In format 1, each branch of `auto` had a local OI of its own, and nothing varied by region. The
    weightiest branch's stands for them all, until an update fits covariances to its own images.
    """
    locals_ = [own["screen"]["local"] for own in model.get("variables", ()) if own.get("screen")]
    locals_ += (model.get("combined") or {}).get("locals", [])
    for chain in (model.get("auto") or {}).get("chains", ()):
        if branches := chain.pop("branches", None):
            chain["local"] = max(branches, key=itemgetter("weight"))["local"]
            candidates = [{k: v for k, v in own.items() if k != "local"} for own in branches]
            chain["blend"] = {"candidates": candidates}
            locals_.append(chain["local"])
    for local in locals_:
        local.pop("spread", None)
    return model


def read(result: Result, load: bool = False) -> Model:
    """The model of a store. Its maps stay there for tasks to read, unless told to `load`."""
    try:
        model: Model = decode(migrated(result.model(load)))
    except KeyError as error:
        raise InputError(
            f"the model in {result.location} is damaged or from a later version (at {error}); "
            "upgrade xdineof, or make a new model with `xdineof refit`"
        ) from None
    return model
