"""Which images of the input are new to the store, late, or corrected."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from xdineof.commands.retention import rule, scenes
from xdineof.commands.retention.likeness import is_numbered
from xdineof.commands.retention.losses import Loss
from xdineof.cubes.plan import Layout
from xdineof.errors import InputError
from xdineof.execution.job import Job
from xdineof.output import stamps
from xdineof.output.observations import StoredVariable
from xdineof.output.splicing import NONE, positions, snapped, splice
from xdineof.reading import Series


@dataclass(frozen=True, eq=False)
class Changes:
    """One variable. The arrays have an entry for each input image that the store will have."""

    stored: StoredVariable
    arrived: Series | None
    days: np.ndarray
    origin: np.ndarray
    """The image's index among the stored ones, or NONE."""
    offered: np.ndarray
    """Its index in the input, or NONE."""
    corrected: np.ndarray
    checksums: Mapping[int, int] = field(default_factory=dict)
    """Of the corrected images, as they were when they were judged."""
    extended: tuple[int, ...] = ()
    """The corrected images that keep all of their stored values."""
    loss: Loss = field(default_factory=Loss)

    @classmethod
    def at(
        cls, days: np.ndarray, stored: StoredVariable, arrived: Series | None, offered: np.ndarray
    ) -> Self:
        """Before any value is looked at. `offered` are the days of the input's images."""
        arrived = arrived and scenes.over_stored(stored.series, arrived, offered)
        places = positions(stored.series.time.days, days), positions(offered, days)
        return cls(stored, arrived, days, *places, np.zeros(len(days), bool))

    @property
    def name(self) -> str:
        return self.stored.series.name

    @property
    def added(self) -> np.ndarray:
        return self.origin == NONE

    @property
    def late(self) -> np.ndarray:
        return self.added & (self.days < self.stored.series.time.days[-1])

    @property
    def fresh(self) -> np.ndarray:
        """Where the store's observations will not do."""
        return self.added | self.corrected

    def counts(self) -> dict[str, int]:
        late, given = self.late, self.offered != NONE
        kinds = {"new": self.added & given & ~late, "late": late & given}
        return {kind: int(at.sum()) for kind, at in (kinds | {"corrected": self.corrected}).items()}

    def series(self, images: np.ndarray | None = None) -> Series:
        """These images, or all, as they will be, laid out as the store is."""
        images = np.arange(len(self.days)) if images is None else images
        series = self._spliced(images, self.fresh)
        if self.arrived and self.arrived.errors is None and self.extended:
            fresh = self.fresh
            fresh[list(self.extended)] = False
            series = replace(series, errors=self._spliced(images, fresh).errors)
        places = enumerate(images.tolist())
        checked = {i: self.checksums[t] for i, t in places if t in self.checksums}
        return replace(series, stamps=stamps.as_stamps(self.digests()[images]), checksums=checked)

    def _spliced(self, images: np.ndarray, fresh: np.ndarray) -> Series:
        stored = self.stored.series
        sources = [(stored, self.origin[images])]
        if self.arrived:
            sources.append((self.arrived, np.where(fresh, self.offered, NONE)[images]))
            stored = replace(
                stored,
                chunks=self.arrived.chunks,
                sources=self.arrived.sources,
                in_remote_files=self.arrived.in_remote_files,
            )
        return splice(stored, self.days[images], *sources)

    def digests(self) -> np.ndarray:
        """The stamps that the store will have."""
        return self._digests(self.offered)

    @property
    def has_unstamped(self) -> bool:
        """Whether an image to be taken comes without a stamp, as xarray data does."""
        taken = self.digests()[self.fresh & (self.offered != NONE)]
        return not stamps.same_source(taken, taken).all()

    def shared(self) -> np.ndarray:
        """The images that store and input both have."""
        return np.flatnonzero(~self.added & (self.offered != NONE))

    def doubtful(self) -> np.ndarray:
        """Those of them that no stamp vouches for."""
        same = stamps.same_source(self.digests(), self._digests(np.full(len(self.days), NONE)))
        return np.setdiff1d(self.shared(), np.flatnonzero(same))

    def _digests(self, offered: np.ndarray) -> np.ndarray:
        stored = self.stored.series
        given = [(self.arrived, offered)] if self.arrived else []
        return stamps.digests(splice(stored, self.days, (stored, self.origin), *given))

    def compared(self, job: Job, layout: Layout, terms: rule.Terms, images: np.ndarray) -> Self:
        """With these shared images judged by their values."""
        assert self.arrived
        pairs = (self.stored.series, self.origin[images]), (self.arrived, self.offered[images])
        with job.stage("compare"):
            verdict = rule.judge(job, layout, terms, *pairs)
        if is_numbered(self.arrived) and verdict.displaced.any():
            why = f"{self.name} has no dates, and its first images are not those in the store"
            if not terms.refit:
                raise InputError(
                    f"{why}; give the whole series from its first image, or fill it anew"
                )
            rule.require_consent(job.settings, f"{verdict.displaced.sum()} images", why)
        corrected, offered = self.corrected.copy(), self.offered.copy()
        corrected[images] = verdict.taken
        offered[images[verdict.unsound]] = NONE
        checksums = images[verdict.taken].tolist(), verdict.checksums[verdict.taken].tolist()
        return replace(
            self,
            offered=offered,
            corrected=corrected,
            checksums=dict(zip(*checksums, strict=True)),
            extended=tuple(images[verdict.taken & ~verdict.displaced].tolist()),
            loss=Loss(0, verdict.lost, verdict.altered),
        )


def line_up(
    stored: Sequence[StoredVariable], arrived: Mapping[str, Series], regular: bool
) -> list[Changes]:
    """Place the input's images among the store's, without looking at any value.

    Variables that share a time axis go on sharing it: one that lacks a time gets an empty image.
    On a `regular` axis they share the steps, and each keeps the times of its own images.
    """
    keys = {own.series.name: own.series.name if regular else own.time_dim for own in stored}
    axes = {keys[own.series.name]: own.series.time.days for own in stored}
    offered = {}
    for name, key in keys.items():
        offered[name] = snapped(arrived[name].time, axes[key]) if name in arrived else np.zeros(0)
        axes[key] = np.union1d(axes[key], offered[name])
    found = []
    for variable in stored:
        name = variable.series.name
        found.append(Changes.at(axes[keys[name]], variable, arrived.get(name), offered[name]))
    return found
