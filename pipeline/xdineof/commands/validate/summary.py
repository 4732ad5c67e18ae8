"""The findings of a validation, given as JSON data, as text."""

from typing import Any

from xdineof.commands.display import table
from xdineof.commands.validate.tally import REASONS
from xdineof_tasks.scores import FEWEST_FOR_BASE_ERROR

SIGNIFICANCE = 0.05
_SCORES = {
    "points": "points",
    "rmse": "RMSE",
    "bias": "bias",
    "correlation": "correlation",
    "z": "z",
    "within_2_sd": "in 2 sd",
    "z_in_situ": "z in situ",
}
_CONTEST = {
    "points": "points",
    "rmse": "RMSE",
    "other_rmse": "other RMSE",
    "skill": "skill",
    "images": "images",
    "effective_size": "effective",
    "t": "t",
    "p": "p",
}


def _number(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,}" if isinstance(value, int) else f"{value:.4g}"


def _table(groups: dict[str, dict[str, float]], titles: dict[str, str]) -> list[str]:
    keys = [key for key in titles if key in groups["all"]]
    rows = [["cells", *(titles[key] for key in keys)]]
    rows += [[group, *(_number(own[key]) for key in keys)] for group, own in groups.items()]
    return table(rows)


def as_text(found: dict[str, Any]) -> str:
    units = f", in {found['units']}" if found["units"] else ""
    lines = [
        f"{found['variable']} of {found['output']}{units}",
        f"against {found['reference_variable']} of {found['reference']} ({found['kind']})",
        "",
        *_table(found["scores"], _SCORES),
        "",
    ]
    lines += [f"Left out: {count:,} {REASONS[key]}" for key, count in found["left_out"].items()]
    if gap := found["largest_time_gap_days"]:
        size = f"{gap:.3g} days" if gap >= 1 else f"{gap * 24:.3g} hours"
        lines.append(f"Values lie up to {size} from the time of their image")
    if "base_error" in found:
        lines.append(
            f"z in situ needs {FEWEST_FOR_BASE_ERROR} points in observed cells, or --base-error"
            if found["base_error"] is None
            else f"z in situ adds a base error of {found['base_error']:.4g}"
        )
    if against := found.get("against"):
        lines += ["", f"Compared with {against['output']}", *_table(against["scores"], _CONTEST)]
        lines += [_verdict(against["scores"]["all"]), ""]
    return "\n".join([*lines, *_diagnostics(found["diagnostics"])])


def _verdict(scores: dict[str, Any]) -> str:
    if scores["rmse"] is not None and scores["rmse"] == scores["other_rmse"]:
        return "The two runs are equally close"
    if scores["p"] is None:
        return "Too few independent images have points to test the difference"
    if scores["p"] >= SIGNIFICANCE:
        return f"The difference is not significant at the {SIGNIFICANCE:.0%} level"
    better = "This run" if scores["t"] > 0 else "The other run"
    return f"{better} is better, at the {SIGNIFICANCE:.0%} level"


def _diagnostics(found: dict[str, Any]) -> list[str]:
    lines = [f"Method {found['method']}, observation noise {found['noise_std']:.4g}"]
    if (own := found["validation"]) and own["points"]:
        lines.append(
            f"Its own validation: RMSE {_number(own['rmse'])} and z {_number(own['z'])} "
            f"on {own['points']:,} points"
        )
    if checks := found["checks"]:
        rms, expected = (_number(checks["residuals"][key]) for key in ("rms", "rms_expected"))
        lines.append(f"RMS residual at the observations {rms}, where theory expects {expected}")
        if means := checks["area_means"]:
            lines.append(
                f"RMS miss of area means {_number(means['rms_miss'])}, "
                f"{'within' if means['within_bound'] else 'above'} "
                f"its bound of {_number(means['rms_bound'])}"
            )
    if check := found["consistency"]:
        text = {key: _number(value) for key, value in check.items()}
        lines += [
            f"DINEOF and OI are {'consistent' if check['consistent'] else 'not consistent'}:",
            f"  RMS difference {text['rms_difference']}, for an RMS error of {text['rms_error']}",
            f"  share of differences within the error {text['share_within_error']}",
            f"  bias z {text['bias_z']} (limit 1.96), chi-square {text['chi_square']} "
            f"(limit {text['chi_square_critical']})",
        ]
    return lines
