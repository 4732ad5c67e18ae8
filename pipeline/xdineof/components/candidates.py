"""The backgrounds that compete for one variable, and how each fares at the validation points."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from xdineof.components.blend import Blend, Candidate, Offer
from xdineof.components.means import MeanFields, Means
from xdineof.cubes.fields import Field, patched
from xdineof.cubes.record import Record
from xdineof.cubes.regional import Regional, lattice_of
from xdineof.cubes.tiles import Mosaic
from xdineof.execution.job import Job
from xdineof.stages import covariances
from xdineof.stages.compare import Points
from xdineof.stages.local import LocalModel
from xdineof.stages.validation_tiles import FOR_CHOICES, ValidationTiles
from xdineof_tasks import blend, gains


@dataclass(frozen=True, eq=False)
class Entry:
    """One offer with one number of modes."""

    background: str
    modes: int
    field: Field
    prior_weight: float | None


def entries_of(name: str, offer: Offer) -> list[Entry]:
    return [Entry(name, modes, field, offer.prior_weight) for modes, field in offer.fields.items()]


def _prior_weights(entries: Sequence[Entry]) -> np.ndarray:
    given = [entry.prior_weight for entry in entries if entry.prior_weight is not None]
    rest = (1 - sum(given)) / max(len(entries) - len(given), 1)
    weights = np.array(
        [rest if each.prior_weight is None else each.prior_weight for each in entries]
    )
    return weights / weights.sum()


class Candidates:
    """Every candidate is judged together with one and the same local OI of what it leaves.

    So the misses of a blend are the blend of the candidates' misses. Nothing here sees the values
    at the validation points, and nothing is computed until a component asks for it.
    """

    def __init__(self, job: Job, record: Record) -> None:
        self.job, self.record, self.training = job, record, record.training()
        self.offers: dict[str, Offer] = {}
        self.entries: list[Entry] = []
        self._misses: dict[Field, np.ndarray] = {}
        self._points: Points | None = None
        self._fill: Field | None = None
        self._small_scales_of_fill: Mosaic | None = None

    @cached_property
    def means(self) -> Means:
        with self.job.stage("means"):
            return Means.fit(self.job, self.training, self.training.anomaly)

    @property
    def fitted_means(self) -> Means | None:
        """The `means`, if any component has asked for them."""
        return vars(self).get("means")

    @cached_property
    def mean_fields(self) -> MeanFields:
        means, training = self.means, self.training
        with self.job.stage("means"):
            return means.fields(self.job, training, training.anomaly, training.step)

    @cached_property
    def plain(self) -> Field:
        """The background of the plainest analysis, against which optional steps are tried."""
        return self.mean_fields.smooth

    @cached_property
    def local(self) -> LocalModel:
        """The local OI that all are judged with. At first it suits what `plain` leaves."""
        residual = self.training.anomaly - self.plain
        with self.job.stage("validate"):
            return covariances.calibrate_regions(self.job, self.training, residual)

    @cached_property
    def tiles(self) -> ValidationTiles:
        return ValidationTiles.of(self.job, self.record, FOR_CHOICES)

    @property
    def points(self) -> Points:
        """The validation points that all misses refer to."""
        if self._points is None:
            self.misses([self.plain])
        assert self._points is not None
        return self._points

    def enter(self, name: str, offer: Offer) -> None:
        """Let an offer compete, in place of any earlier one of that name."""
        self.offers[name] = offer
        self.entries = [entry for entry in self.entries if entry.background != name]
        self.entries += entries_of(name, offer)

    def misses(self, backgrounds: Sequence[Field]) -> np.ndarray:
        """Return the (background, point) misses of each background plus the local OI."""
        # All entries that have not been judged come along, since they can share each tile's solver.
        wanted = dict.fromkeys([*(entry.field for entry in self.entries), *backgrounds])
        if new := [field for field in wanted if field not in self._misses]:
            trial = self.local.trial(self.training, self.training.anomaly, new, rough=True)
            with self.job.stage("validate"):
                self._points = self.tiles.run(trial)
            self._misses.update(zip(new, self._points.misses, strict=True))
        return np.array([self._misses[field] for field in backgrounds])

    def best(self, entries: Sequence[Entry]) -> Entry:
        misses = self.misses([entry.field for entry in entries])
        return entries[int(np.argmin(list(map(gains.rmse, misses))))]

    def best_field(self) -> Field:
        """Return the entry that misses least, or the `plain` background if there is none yet."""
        return self.best(self.entries).field if self.entries else self.plain

    def blend_misses(self, more: Sequence[Entry] = ()) -> np.ndarray:
        """Return the misses of the best blend of the entries and any `more`, with no regions."""
        entries = [*self.entries, *more]
        misses = self.misses([entry.field for entry in entries])
        return blend.blended(misses, _prior_weights(entries))

    def start_from(self, background: Field) -> None:
        """Make this the `plain` background, in place of the smooth means."""
        self.plain, self._misses = background, {}
        vars(self).pop("local", None)

    def judge_with(self, local: LocalModel) -> None:
        """Replace the local OI, and forget the misses that the earlier one gave."""
        self.local, self._misses = local, {}

    @property
    def fill(self) -> Field:
        """The training values without gaps. Until `refill`, the best entry fills them."""
        if self._fill is None:
            self.refill(self.best_field())
        assert self._fill is not None
        return self._fill

    def refill(self, background: Field) -> None:
        """Fill the gaps with this background and a rough local OI of what it leaves."""
        values, local = self.training.anomaly, self.local
        self.discard_fill()
        with self.job.stage("first fill"):
            small = local.analyse(self.job, self.training, values - background, rough=True)
        # The local OI takes a changing pixel-scale pattern for noise, so observations stay in.
        self._fill, self._small_scales_of_fill = patched(values, background + small), small

    def discard_fill(self) -> None:
        if self._small_scales_of_fill:
            self.job.discard(self._small_scales_of_fill.patches)
        self._fill = self._small_scales_of_fill = None

    def weigh(self) -> tuple[Blend, list[dict[str, Any]]]:
        """Return the blend for each region and season, and all candidates as JSON data."""
        misses = self.misses([entry.field for entry in self.entries])
        lattice = lattice_of(self.record, covariances.REGION_PIXELS)
        places, prior = (self.points.images, self.points.pixels), _prior_weights(self.entries)
        at_nodes, overall = self.job.step(
            partial(blend.regional_weights, lattice, *places, misses, prior)
        )
        weighed = [
            Candidate(entry.background, entry.modes, weight)
            for entry, weight in zip(self.entries, overall.tolist(), strict=True)
        ]
        listing = [
            asdict(candidate)
            | {
                "background": candidate.background.replace("_", " "),
                "rmse": gains.rmse(its_misses) * self.record.scaling.scale,
            }
            for candidate, its_misses in zip(weighed, misses, strict=True)
        ]
        regional = Regional.of(self.job, lattice, at_nodes[overall > 0])
        return Blend([candidate for candidate in weighed if candidate.weight], regional), listing
