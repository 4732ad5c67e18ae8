"""Telling the user how a variable was read, and which settings did nothing."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np

from xdineof.conventions.roles import role_of
from xdineof.reading import compatibility
from xdineof.reading.formats.sources import InMemory
from xdineof.reading.grid.dimensions import VERSIONS
from xdineof.reading.grid.grid import Grid
from xdineof.reading.parts import Part
from xdineof.reading.timeline import days_of
from xdineof.reading.values.error_units import ErrorUnits
from xdineof.reading.values.rejections import KEEP_ALL
from xdineof.reading.values.valid_ranges import ValidRange
from xdineof.settings import Variable

logger = logging.getLogger(__name__)


def announce(parts: Sequence[Part], lead: Part, grid: Grid, settings: Variable) -> None:
    name = settings.name
    _of_dates(parts, lead, name)
    _of_values(parts, lead, settings)
    if lead.versions:
        logger.info("Joining the final and the latest images of %s along %s", name, VERSIONS)
    elif (
        lead.layered
        and VERSIONS in dict(lead.fixed)
        and len(lead.fixed) == 1
        and not compatibility.continued()
    ):
        logger.warning(
            "--level leaves out the images of %s in its other %s; without it, all are read",
            name,
            VERSIONS,
        )
    roles = {
        role_of(str(key), coord.attrs) for key, coord in grid.coords.variables.items() if coord.ndim
    }
    if grid.latitude is None and {"latitude", "longitude"} <= roles:
        logger.warning("The latitudes and longitudes of %s are unusable; working in pixels", name)


def of_settings(parts: Sequence[Part], lead: Part, grid: Grid, settings: Variable) -> None:
    name = settings.name
    for key, why in _misplaced(parts, grid, settings):
        _no_effect(logging.WARNING, key, name, why)
    if settings.bbox and grid.shape == lead.grid.shape:
        _no_effect(logging.INFO, "bbox", name, "it holds the whole grid")
    if settings.duplicate_times != "error":
        days = np.concatenate([days_of(part) for part in parts])
        if len(np.unique(days)) == len(days):
            _no_effect(logging.INFO, "duplicate_times", name, "no time occurs twice")


def of_period(parts: Sequence[Part], span: tuple[float, float], settings: Variable) -> None:
    if settings.start and all(days_of(part).min() >= span[0] for part in parts):
        _no_effect(logging.INFO, "start", settings.name, "no image is earlier")
    if settings.end and all(days_of(part).max() <= span[1] for part in parts):
        _no_effect(logging.INFO, "end", settings.name, "no image is later")


def _no_effect(level: int, key: str, name: str, why: str) -> None:
    """A setting that could have applied is no reason for a warning. An update's are the store's."""
    if not compatibility.is_updating():
        logger.log(level, "--%s has no effect on %s: %s", key.replace("_", "-"), name, why)


def _misplaced(parts: Sequence[Part], grid: Grid, settings: Variable) -> Iterator[tuple[str, str]]:
    """The settings that cannot apply to such input, and why."""
    if settings.level is not None and not grid.levels and not any(p.layered for p in parts):
        yield "level", "it has no depth or height"
    graded = any(part.derivation.graded for part in parts)
    if "min_quality" in settings.model_fields_set and not graded:
        yield "min_quality", "it has no GHRSST quality_level; --keep-where takes any other flag"
    if settings.date_pattern and all(part.times.origin != "pattern" for part in parts):
        why = "it dates files of one image by their names, and no such name fits it"
        yield "date_pattern", why
    if settings.skip_bad_files and isinstance(parts[0].source, InMemory):
        yield "skip_bad_files", "it is xarray data, not files"
    if KEEP_ALL in settings.keep_where and not any(part.derivation.ignored for part in parts):
        yield f"keep_where {KEEP_ALL}", "it has no quality flags that count by default"


def _of_dates(parts: Sequence[Part], lead: Part, name: str) -> None:
    origins = {part.times.origin for part in parts}
    if "nothing" in origins:
        order = "their files' names" if len(parts) > 1 else f"dimension {lead.time_name}"
        logger.warning(
            "%s has no dates; taking its images as evenly spaced, in the order of %s", name, order
        )
    elif "elapsed" in origins:
        logger.warning("The times of %s give no dates; the result counts them in days", name)
    elif lead.times.calendar is None:
        logger.warning("The times of %s have no usable units; taking their numbers as days", name)
    if "bounds" in origins:
        logger.info("Dating %s by the middle of its time bounds, not by their ends", name)
    if "numbers" in origins:
        logger.info("Dating %s by its plain numbers for the date and the time of day", name)
    if "attributes" in origins:
        logger.info("Dating %s by the middle of each file's time coverage", name)
    if "name" in origins:
        logger.info("Dating %s by the file names", name)
    if "folder" in origins:
        logger.info("Dating %s by the names of the folders", name)
    if "pattern" in origins:
        logger.info("Dating %s by --date-pattern", name)
        if others := sum(part.times.origin != "pattern" for part in parts):
            logger.warning(
                "--date-pattern does not fit %d files; they keep their own times", others
            )
    overruled = {part.times.origin for part in parts if part.times.overruled}
    if "pattern" in overruled and not compatibility.is_updating():
        logger.warning("--date-pattern takes the place of the times in the files of %s", name)
    if "name" in overruled:
        logger.warning(
            "The store dates %s wrongly by its file names, and new images follow it; %s",
            *(name, compatibility.REMEDY),
        )


def _of_values(parts: Sequence[Part], lead: Part, settings: Variable) -> None:
    name = settings.name
    if graded := sum(bool(part.derivation.quality) for part in parts):
        logger.info(
            "Keeping %s where quality_level is %d or more; --min-quality changes that",
            name,
            settings.min_quality,
        )
        if graded < len(parts):
            logger.warning(
                "%d files have no quality_level; keeping all of theirs", len(parts) - graded
            )
    if lead.derivation.flags:
        logger.info(
            "Leaving out land and ice, as flagged in %s", " and ".join(dict(lead.derivation.flags))
        )
    derivations = list(dict.fromkeys(part.derivation for part in parts))
    if flags := dict.fromkeys(n for d in derivations for bad in d.bad for n in bad.names):
        logger.info(
            "Leaving out %s where it is flagged as bad in %s; --keep-where %s keeps it",
            *(name, ", ".join(flags), KEEP_ALL),
        )
    for units, error in dict.fromkeys((d.error_units, d.variance or d.error) for d in derivations):
        if units != ErrorUnits():
            logger.info("Converting %s to the units of %s: the error is %s", error, name, units)
    if given := settings.error_var or settings.variance_var:
        if not (taken := lead.derivation.error or lead.derivation.variance):
            logger.warning("%s is another variable's error, so %s is weighed by none", given, name)
        elif taken != given.lstrip("/"):
            logger.info("Weighing %s by %s, its own counterpart of %s", name, taken, given)
    if any(derivation.unconverted for derivation in derivations):
        logger.warning(
            "The store has the errors of %s in other units than its values, and new ones follow "
            "it; %s",
            *(name, compatibility.REMEDY),
        )
    for variable, limits in dict.fromkeys(pair for d in derivations for pair in d.limits):
        if limits.otherwise is None:
            taken = "ignored" if limits == ValidRange() else "taken in physical units"
            logger.warning(
                "The valid range of %s would exclude nearly all of its stored numbers, so it is %s",
                *(variable, taken),
            )
