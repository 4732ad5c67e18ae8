"""The input files that an update need not open, since the store has all that they hold."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from xdineof.commands.retention.likeness import is_numbered
from xdineof.commands.update.changes import Changes
from xdineof.output import stamps
from xdineof.output.observations import StoredVariable
from xdineof.reading import known_files
from xdineof.reading.formats.sources import Source


class UnchangedFiles:
    def __init__(self, fingerprints: Sequence[bytes], stored: Mapping[str, StoredVariable]) -> None:
        self._fingerprints = set(fingerprints)
        self._images = {
            each.series.variable: Counter(stamps.of_sources(stamps.digests(each.series)).tolist())
            for each in stored.values()
        }
        self._needed: set[int] = set()
        self.passed_over: set[int] = set()
        """The digests of the stamps of the files that were left unopened."""

    def includes(self, names: Sequence[str], source: Source) -> bool:
        """Whether a scan for the variables of these `names` may pass over this file."""
        if not self._fingerprints or not (stamp := known_files.listed_stamp(source)):
            return False
        digest = stamps.digest(stamp)
        images = {name: self._images[name][digest] for name in names}
        is_known = known_files.fingerprint(source, stamp, images) in self._fingerprints
        if not is_known or digest == stamps.UNKNOWN or digest in self._needed:
            return False
        self.passed_over.add(digest)
        return True

    def reconsider(self, changes: Sequence[Changes]) -> bool:
        """Whether the scan has to be repeated, with files that it passed over.

        An opened file may have an image for the same time as one of them. Only both together show
        whether that image is a correction or a duplicate.
        """
        rivals: set[int] = set()
        for each in changes:
            digests = stamps.digests(each.stored.series)[each.origin[each.shared()]]
            rivals |= self.passed_over & set(stamps.of_sources(digests).tolist())
            # A mean of duplicates does not tell its files, and numbered images need all others.
            if np.any(stamps.duplicates(digests)) or (each.arrived and is_numbered(each.arrived)):
                return self.open_all()
        self._needed |= rivals
        self.passed_over -= rivals
        return bool(rivals)

    def open_all(self) -> bool:
        """Pass over no file from now on. Says whether any had been."""
        had_passed_over, self.passed_over, self._fingerprints = bool(self.passed_over), set(), set()
        return had_passed_over
