"""Bringing the stored model of an earlier format into the present one, as it is read."""

from operator import itemgetter
from typing import Any

import numpy as np

Tree = dict[str, Any]
CORRELOGRAM_PIXELS = [1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0]
"""The lengths at which formats 1 and 2 have the shares of the error's correlation in space."""


def migrated(model: Tree, version: int) -> Tree:
    """Migrate a model of this format `version`. Raises `KeyError` if it is not of that format."""
    if version < 2:
        model = _from_format_1(model)
    return _from_format_2(model) if version < 3 else model


def _from_format_1(model: Tree) -> Tree:
    """In format 1, each background of `auto` had a local OI of its own, and nothing was regional.

    The weightiest one's stands for them all, until an update fits covariances to its own images.
    """
    locals_ = [each["screen"]["local"] for each in model["variables"] if each.get("screen")]
    locals_ += (model.get("combined") or {}).get("locals", [])
    for chain in (model.get("auto") or {}).get("chains", ()):
        branches = chain.pop("branches")
        chain["local"] = max(branches, key=itemgetter("weight"))["local"]
        chain["blend"] = {"candidates": [_without(branch, "local") for branch in branches]}
        locals_.append(chain["local"])
    for local in locals_:
        local.pop("spread", None)
    return model


def _from_format_2(model: Tree) -> Tree:
    """In format 2, each kind of method had a model of its own in place of components' states."""
    if unknown := model.keys() - {"variables", "reduced", "combined", "auto", "voids"}:
        raise KeyError(min(unknown))
    variables = [_variable(each) for each in model["variables"]]
    fits, joint = [each["fit"] for each in variables if each["fit"]], {}
    if auto := model.get("auto"):
        for fit, chain in zip(fits, auto["chains"], strict=True):
            _add_auto(fit, chain)
        joint = _present(joint_eofs=auto["joint"] and _reduced(auto["joint"]))
    elif combined := model.get("combined"):
        two_scales = {"ridges": combined["ridges"], "locals": list(map(_local, combined["locals"]))}
        joint = {"dineof": _reduced(combined["eofs"]), "two_scale_oi": two_scales}
        for fit, errors in zip(fits, combined["errors"], strict=True):
            fit["states"]["error_map"] = _error_map(errors)
    elif reduced := model.get("reduced"):
        background = "dineof" if reduced["method"] == "dineof" else "kaplan"
        joint = {background: _reduced(reduced), "amplitude_errors": _amplitude_errors(reduced)}
        # The list also has an entry for each lagged copy, which is all zero.
        measured = [shares for shares in reduced["correlations"] if np.any(shares)]
        for number, fit in enumerate(fits):
            shares = (
                measured[number] if len(measured) == len(fits) else 0 * reduced["correlations"][0]
            )
            fit["states"]["reduced_draws"] = _correlations(shares)
    for fit, voids in zip(fits, model.get("voids", ()), strict=False):
        fit["states"] |= _voids(voids)
    return {"variables": variables, "states": joint}


def _without(tree: Tree, *keys: str) -> Tree:
    return {key: value for key, value in tree.items() if key not in keys}


def _renamed(tree: Tree, **new_names: str) -> Tree:
    return {new_names.get(key, key): value for key, value in tree.items()}


def _present(**states: Any) -> Tree:
    return {name: state for name, state in states.items() if state is not None}


def _variable(old: Tree) -> Tree:
    screen = old.get("screen") and old["screen"] | {"local": _local(old["screen"]["local"])}
    states = _present(screening=screen, climatology=old.get("climatology"))
    # Only `auto` used the time step of the fit, and its own model has it.
    fit = None if old["constant"] else {"step": 1.0, "states": states}
    return _without(old, "constant", "screen", "climatology") | {"fit": fit}


def _add_auto(fit: Tree, chain: Tree) -> None:
    candidates = [
        each | {"background": each["background"].replace(" ", "_")}
        for each in chain["blend"]["candidates"]
    ]
    relations = [_renamed(each, loss="absence_factor") for each in chain.get("relations", ())]
    patterns = chain.get("patterns")
    fit.update(
        step=chain["step"], means=chain["means"], blend=chain["blend"] | {"candidates": candidates}
    )
    fit["states"] |= _present(
        wild_values={} if chain.get("robust") else None,
        other_fields={"relations": relations} if relations else None,
        smooth_means={},
        pixel_means={},
        eofs=_reduced(chain["eofs"]),
        local_oi=_local(chain["local"]),
        local_patterns=patterns
        and _renamed(patterns, lasting="across_images", loss="update_factor"),
        error_map=_error_map(chain["error"]),
    )


def _local(old: Tree) -> Tree:
    covariance = _renamed(old["covariance"], memories="time_terms")
    return _renamed(old, lasting="across_images") | {"covariance": covariance}


def _reduced(old: Tree) -> Tree:
    of_errors = "error_weights", "correlations", "outage_days", "outage_factors", "sparse_errors"
    return _without(old, "method", *of_errors)


def _amplitude_errors(old: Tree) -> Tree:
    sparse = old.get("sparse_errors") or [None] * len(old["error_weights"])
    pairs = zip(old["error_weights"], sparse, strict=True)
    members = [{"weights": weights, "sparse_pixels": errors} for weights, errors in pairs]
    leads = {"lead_days": old.get("outage_days"), "lead_factors": old.get("outage_factors")}
    return {"members": members} | leads


def _correlations(in_space: np.ndarray) -> Tree:
    """Earlier formats measured the truncation error's correlation in space, and none in time."""
    shares = np.append(max(1 - np.sum(in_space), 0), in_space)[:, None]
    lengths, days = np.array([0.0, *CORRELOGRAM_PIXELS]), np.zeros(1)
    return {
        "simulated": 1.0,
        "lengths": lengths,
        "days": days,
        "shares": shares,
        "is_fitted": False,
    }


def _error_map(old: Tree) -> Tree:
    maps = {key: old[key] for key in ("activity", "regional") if key in old}
    parameters = _without(old, "correlation", *maps)
    parameters = _renamed(
        parameters, resolved_weight="background_weight", observed="observed_factor"
    )
    return maps | {"parameters": parameters}


def _voids(old: Tree) -> Tree:
    outages = old["outages"]
    if outages and (cycle := outages["cycle"]):
        outages = outages | {"cycle": {"basis": _without(cycle, "maps"), "maps": cycle["maps"]}}
    return _present(
        empty_images=outages,
        unseen_pixels=None if old["unseen"] is None else {"variance": old["unseen"]},
        unseen_seasons=None if old["seasons"] is None else {"covariances": old["seasons"]},
    )
