"""The choice between a stored image and the input's, for every command that rewrites a store.

The stored image stays, unless the input's is sound and differs. What is not a correction needs
the user's consent.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.plan import Layout
from xdineof.cubes.reads import with_reads
from xdineof.cubes.regions import Region, slabs
from xdineof.errors import InputError
from xdineof.execution.job import Job
from xdineof.output import stamps
from xdineof.output.splicing import splice
from xdineof.reading import Series
from xdineof.reading.cube import DamagedImage, strictly
from xdineof.settings import Settings, Variable
from xdineof_tasks import differences, gaps
from xdineof_tasks.differences import Difference

log = logging.getLogger(__name__)

DECIDE_WHAT_IS_READ = (
    *("level", "missing_value", "duplicate_times", "min_quality", "sses_bias"),
    *("sses_error", "error_var", "variance_var", "count_var", "keep_where", "date_pattern"),
    *("scale_factor", "add_offset"),
)
FORMAT_1_ERROR_TOLERANCE = 1e-5
"""That format stored errors after a round trip through log10 units."""
_COUNTS = len(Difference._fields)


@dataclass(frozen=True, eq=False)
class Terms:
    """What a comparison must know besides the images."""

    options: Variable
    before: Variable
    """The settings that the stored images were read with."""
    format_version: int
    outside: Field | None = None
    """For an update, the cells that the mask leaves out."""
    refit: bool = False

    @property
    def changed(self) -> list[str]:
        """The settings under which the same file gives another image than it did."""
        before, now = self.before, self.options
        return [key for key in DECIDE_WHAT_IS_READ if getattr(before, key) != getattr(now, key)]


@dataclass(frozen=True, eq=False)
class Verdict:
    """The arrays have an entry for each image that was compared."""

    taken: np.ndarray
    """Whether the input's image replaces the stored one."""
    unsound: np.ndarray
    displaced: np.ndarray
    """Whether a stored value goes."""
    checksums: np.ndarray
    lost: int
    altered: int


@dataclass(frozen=True, eq=False)
class _Comparison:
    stored: Series
    given: Series
    terms: Terms

    def count(self, region: Region) -> tuple[np.ndarray]:
        """For each image: a `Difference` of values and one of errors, damage, and a checksum."""
        times, *area = region
        found = np.zeros((times.stop - times.start, 2 * _COUNTS + 2), np.int64)
        try:
            values, errors = _read(self.given, region)
        except DamagedImage:
            if not self.terms.options.skip_bad_files:
                raise
            if len(found) == 1:
                found[0, -2] = 1
                return (found,)
            middle = (times.start + times.stop) // 2
            halves = slice(times.start, middle), slice(middle, times.stop)
            return (np.vstack([self.count((half, area[0], area[1]))[0] for half in halves]),)
        found[:, -1] = differences.checksums(values, errors, self.stored.dtype)
        kept, kept_errors = _read(self.stored, region)
        first_format = self.terms.format_version == 1
        if first_format and not self.terms.refit:
            # Such a store lacks what its mask and --log left out, and that is no correction.
            outside = self.terms.outside.read(region) if self.terms.outside else np.array(False)
            unused = np.isnan(gaps.usable(self.terms.options.log, values, outside))
            values = gaps.without(values, unused & np.isnan(kept))
            errors = None if errors is None else gaps.without(errors, np.isnan(values))
        starts = self._chunk_starts(area)
        tolerance = FORMAT_1_ERROR_TOLERANCE if first_format else 0.0
        for t, row in enumerate(found):
            row[:_COUNTS] = differences.difference(kept[t], values[t], starts)
            if errors is not None and kept_errors is not None:
                row[_COUNTS:-2] = differences.difference(
                    kept_errors[t], errors[t], starts, tolerance
                )
        return (found,)

    def _chunk_starts(self, area: list[slice]) -> list[np.ndarray]:
        if self.given.chunk_numbers is None:
            return [np.zeros(1, int)] * 2
        pairs = zip(self.given.chunk_numbers, area, strict=True)
        return [np.flatnonzero(np.diff(numbers[part], prepend=-1)) for numbers, part in pairs]


def _read(series: Series, region: Region) -> tuple[np.ndarray, np.ndarray | None]:
    return series.values[region], None if series.errors is None else series.errors[region]


def judge(
    job: Job,
    layout: Layout,
    terms: Terms,
    stored: tuple[Series, np.ndarray],
    given: tuple[Series, np.ndarray],
) -> Verdict:
    """Compare these images of two series on one grid, pair by pair."""
    days = stored[0].time.days[stored[1]]
    strict = strictly(given[0])
    old, new = splice(stored[0], days, stored), splice(strict, days, (strict, given[1]))
    cubes = new.values, new.errors, old.values, old.errors
    count = with_reads(_Comparison(old, new, terms).count, layout, *cubes)
    totals = job.totals(count, slabs(old.shape, layout.intake))
    found = np.vstack([rows for (rows,) in totals]).T
    values, errors = Difference(*found[:_COUNTS]), Difference(*found[_COUNTS:-2])
    both = Difference(*np.add(values, errors))
    displaced = both.lost + both.altered > 0

    ours, theirs = stamps.digests(old), stamps.digests(new)
    # A better cloud mask takes values here and there. A failed download takes whole chunks.
    unsound = found[-2] > 0
    for each in (values, errors):
        unsound |= (each.wiped > 0) & (each.scattered == 0)
    if "duplicate_times" not in terms.changed:
        unsound |= displaced & (stamps.duplicates(theirs) < stamps.duplicates(ours))
    if not terms.changed:
        # The file was not rewritten, so it has decayed.
        unsound |= displaced & stamps.same_source(ours, theirs)
    # Format 1 rounded what it stored, and an update does not take that for a correction.
    finer = terms.refit or terms.format_version > 1
    taken = (displaced | (both.gained + finer * both.refined > 0)) & ~unsound
    if unsound.any():
        log.warning(
            "%s: keeping %d stored images that are now empty, incomplete or damaged in the input, "
            "the first at %s",
            *(old.name, unsound.sum(), old.time.label(int(unsound.argmax()))),
        )
    lost, altered = (int(np.sum(counts, where=taken)) for counts in (values.lost, values.altered))
    verdict = Verdict(taken, unsound, displaced & taken, found[-1], lost, altered)
    if terms.changed and verdict.displaced.any():
        what = f"{lost + altered:,} observations" if lost + altered else "the errors"
        require_consent(
            job.settings,
            f"{what} in {verdict.displaced.sum()} images of {old.name}",
            f"the change of {' and '.join(terms.changed)} reads them otherwise",
        )
    return replace(verdict, displaced=taken & (values.lost + values.altered > 0))


def require_consent(settings: Settings, what: str, why: str, asked: bool = True) -> None:
    """Refuse a loss without `overwrite`.

    That may have been left in a recipe long ago, so it does not cover the loss of the only copy
    of an image unless a change of the recipe `asked` for it.
    """
    if not asked:
        raise InputError(
            f"a refit would lose {what}: {why}; convert the input, choose another output, or start "
            "the store anew with `xdineof fill --overwrite`"
        )
    if not settings.overwrite:
        raise InputError(
            f"a refit would lose {what}: {why}; choose another output, or set overwrite = true for "
            "one run"
        )
    log.warning("Dropping %s: %s", what, why)
