"""Giving each of several variables its own error variable, where one is named for them all."""

import re
from collections.abc import Collection

from xdineof.reading.formats.raw import RawDataset
from xdineof.settings import Reading

SETTINGS = ("error_var", "variance_var", "count_var")


def with_own_errors(
    settings: Reading, dataset: RawDataset, name: str, sharers: Collection[str]
) -> Reading:
    """Return the settings of variable `name`, with its own errors in place of a sharer's.

    `--error-var u_err` means v_err for v. A variable that lacks errors of its own gets none.
    """
    error_settings = {
        key: _counterpart(given, dataset, name, sharers)
        for key in SETTINGS
        if sharers and (given := getattr(settings, key))
    }
    if None in error_settings.values():
        error_settings = dict.fromkeys(error_settings)
    return settings.model_copy(update=error_settings) if error_settings else settings


def _counterpart(
    given: str, dataset: RawDataset, name: str, sharers: Collection[str]
) -> str | None:
    def ancillaries(of: str) -> list[str]:
        variable = dataset.variables.get(of)
        return variable.listed("ancillary_variables") if variable else []

    # The longest name comes first, since sst_night_err belongs to sst_night and not to sst.
    names = sorted({name, *sharers}, key=len, reverse=True)
    owners = [each for each in names if given in ancillaries(each)]
    owners = owners or [each for each in names if _word(each).search(given)][:1]
    if not owners or name in owners:
        return given
    renamed = _word(owners[0]).sub(lambda _: name, given, count=1)
    theirs, ours = ancillaries(owners[0]), ancillaries(name)
    if renamed != given and renamed in dataset.variables:
        return renamed
    return ours[theirs.index(given)] if given in theirs and len(ours) == len(theirs) else None


def _word(name: str) -> re.Pattern[str]:
    """Match a variable's name within that of its errors: u in u_err, err_u and uerr."""
    return re.compile(
        rf"(?i)(?<![^\W_]){re.escape(name)}(?=$|[\W_]|(err|std|sd|var|unc))|(?<=err){re.escape(name)}$"
    )
