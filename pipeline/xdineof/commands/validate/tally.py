"""Adding up pairs of analysis and reference, whichever way they were matched."""

import logging
from collections import Counter
from typing import Any

import numpy as np

from xdineof.commands.validate import units
from xdineof.commands.validate.other_tools import Run
from xdineof.conventions import flag_values
from xdineof.conventions.longitudes import wrapped
from xdineof.errors import InputError
from xdineof.output.filled import Filled
from xdineof.reading import check_values
from xdineof.settings import Variable
from xdineof_tasks.scores import Contest, Misfit

logger = logging.getLogger(__name__)

OWN_INPUT = 0.5
"""If over this share of a reference equals the observations, it is not independent of them."""
GROUPS = ("all", "observed", "filled")
REASONS = {
    "incomplete": "without a value, time or position",
    "other_levels": "at other depths",
    "outside_period": "outside the period",
    "between_images": "too far in time from any image",
    "vague_time": "dated too roughly to choose an image",
    "outside_grid": "outside the grid",
    "on_land": "on land",
    "left_empty": "in cells that were left empty",
    "not_positive": "not positive, so without a logarithm",
    "images_outside_period": "images of the reference at other times",
    "cells_outside_grid": "cells of the reference outside the grid",
}


def groups(flags: np.ndarray) -> dict[str, np.ndarray]:
    """A rejected observation was refilled, and so counts as filled."""
    observed = flags == flag_values.OBSERVED
    return dict(zip(GROUPS, (np.ones_like(observed), observed, ~observed), strict=True))


class Tally:
    def __init__(self, run: Filled, other: Run | None, name: str, given_units: str) -> None:
        self.run, self.other, self.name, self.units = run, other, name, given_units
        self.from_reference = units.conversion(given_units, run.units, "the reference")
        self.from_other = units.conversion(other.units if other else "", run.units, "the other run")
        self.misfits = {group: Misfit() for group in GROUPS}
        self.contests = {group: Contest(len(run.time)) for group in GROUPS}
        self.left_out: Counter[str] = Counter()
        self.largest_gap = 0.0
        self._own_input = 0
        """How many of the reference's values are the very observations that were filled."""
        self._raw, self._rival = Misfit(), Misfit()
        self._extremes: Counter[float] = Counter()

    def scaled(self, values: np.ndarray, conversion: tuple[float, float] = (1, 0)) -> np.ndarray:
        """On the scale that the result works in; NaN where that has no logarithm."""
        values = values.astype(float) * conversion[0] + conversion[1]
        return np.log10(np.where(values > 0, values, np.nan)) if self.run.log else values

    def add(
        self,
        reference: np.ndarray,
        image: np.ndarray,
        layers: dict[str, np.ndarray],
        rival: np.ndarray | None,
    ) -> np.ndarray:
        """Score finite `reference` values by the `layers` there. Returns which ones counted."""
        sea = layers["flag"] != flag_values.LAND
        truth, analysis = self.scaled(reference, self.from_reference), self.scaled(layers["value"])
        if self.run.name in self.run.result.directions:
            truth = analysis + wrapped(truth - analysis)
            rival = None if rival is None else truth + wrapped(rival - truth)
        usable = sea & np.isfinite(truth + analysis)
        self.left_out["on_land"] += int(np.count_nonzero(~sea))
        empty = np.isin(layers["flag"], flag_values.EMPTY)
        self.left_out["left_empty"] += int(np.count_nonzero(empty))
        self.left_out["not_positive"] += int(np.count_nonzero(sea & ~empty & ~usable))
        observed = usable & np.isfinite(layers["observation"])
        own = self.scaled(layers["observation"][observed])
        self._own_input += int(np.isclose(own, truth[observed], rtol=1e-6, atol=1e-9).sum())
        if usable.any():
            seen = reference[usable]
            self._raw.add(seen, seen, np.ones(len(seen)))
            self._extremes.update({v: int((seen == v).sum()) for v in {seen.min(), seen.max()}})
        expected = np.hypot(layers["error"], self.run.noise)
        other = None if rival is None else self.scaled(rival, self.from_other)
        for group, members in groups(layers["flag"]).items():
            own = members & usable
            self.misfits[group].add(analysis[own], truth[own], expected[own])
            if other is not None:
                own &= np.isfinite(other)
                self.contests[group].add(image[own], (analysis - truth)[own], (other - truth)[own])
                if group == "all":
                    self._rival.add(analysis[own], other[own], expected[own])
        return usable

    def check(self) -> None:
        """Refuse what would make the scores meaningless."""
        run, raw = self.run, self._raw
        if not raw.count:
            reasons = [f"{n:,} {REASONS[key]}" for key, n in self.left_out.items() if n]
            raise InputError(
                f"nothing in the reference can be compared with {run.name} "
                f"({', '.join(reasons) or 'it has no values there'}); give values at sea from "
                f"{run.time.label(0)} to {run.time.label(len(run.time) - 1)}{self._extent()}"
            )
        if self._own_input > OWN_INPUT * raw.count:
            logger.warning(
                "%.0f%% of the reference is the fill's own input, so these scores reward copying "
                "it and say nothing of the gaps; give withheld values, or use `xdineof compare`",
                100 * self._own_input / raw.count,
            )
        low, high = min(self._extremes), max(self._extremes)
        check_values(
            f"the reference's {self.name}",
            *(low, high, self._extremes[low], self._extremes[high], raw.count),
            mean=raw.means[0],
            std=np.sqrt(raw.scatter[0, 0] / raw.count),
            settings=Variable.parse({"name": self.name, "log": True}),  # No advice on --log.
            attrs={},
        )
        remedy = (
            "say which the reference is in with --units K or --units degC (for anomalies, give the "
            "result's units)"
            if run.units
            else "the result has no units to go by, so convert the reference"
        )
        if not run.log:
            analysis, reference = self.misfits["all"].means
            units.check_offset(analysis, reference, "the reference", remedy)
            analysis, other = self._rival.means
            units.check_offset(analysis, other, "the other run", "correct their inputs' units")
        if self.other and not self._rival.count:
            raise InputError(
                f"{self.other.place} has no value at any of the points; "
                "give a run of the same area and period"
            )

    def _extent(self) -> str:
        north, east = self.run.grid.latitude, self.run.grid.longitude
        if north is None or east is None:
            return ""
        return (
            f", at latitudes {np.nanmin(north):g} to {np.nanmax(north):g} "
            f"and longitudes {np.nanmin(east):g} to {np.nanmax(east):g}"
        )

    def findings(self) -> dict[str, Any]:
        found: dict[str, Any] = {
            "scores": {group: misfit.scores() for group, misfit in self.misfits.items()},
            "left_out": {key: count for key, count in self.left_out.items() if count},
            "largest_time_gap_days": self.largest_gap,
        }
        if self.other:
            found["against"] = {
                "output": self.other.place,
                "scores": {group: contest.scores() for group, contest in self.contests.items()},
            }
        return found
