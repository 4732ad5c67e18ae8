"""Putting the outputs in place without losing anything else."""

import gzip
import os
import re
import shutil
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import IO, cast
from uuid import uuid4

from xdineof.commands.fortran import arrays, gher, netcdf
from xdineof.commands.fortran.outputs import Output
from xdineof.commands.fortran.reference import Reference
from xdineof.commands.fortran.solving import Solution
from xdineof.errors import InputError
from xdineof.reading.formats.faults import BadFile
from xdineof.storage import side_outputs
from xdineof.storage.locations import Location

_VARIABLE_NAME = re.compile(r"\w[^/\ud800-\udfff]{0,255}(?<!\s)")


def _by_file(outputs: Sequence[Output]) -> dict[Path, list[Output]]:
    files: dict[Path, list[Output]] = {}
    for output in outputs:
        files.setdefault(Path(os.path.realpath(output.target.path)), []).append(output)
    return files


def check(outputs: Sequence[Output], inputs: Sequence[Reference], overwrite: bool) -> None:
    """Refuse, before the fit, whatever could not be written or would destroy something."""
    for index, target in enumerate(targets := [output.target for output in outputs]):
        if target.ranges:
            raise InputError(f"the output {target} has ranges; name a whole file or variable")
        if target.variable and not _VARIABLE_NAME.fullmatch(target.variable):
            raise InputError(f"NetCDF allows no variable {target.variable!r}; rename it")
        if source := next(filter(target.overlaps, inputs), None):
            raise InputError(f"the output {target} would replace the input {source}; rename it")
        if other := next(filter(target.overlaps, targets[:index]), None):
            raise InputError(f"the outputs {other} and {target} would collide; rename one")
    files = _by_file(outputs)
    for path, members in files.items():
        if any(folder in files for folder in path.parents):
            raise InputError(f"{path} would be inside another output; rename one")
        # Inputs were compared above, by variable, since a result may join an input's file.
        side_outputs.require_free(Location(str(path)), (), partial(_foreign, members), overwrite)


def _foreign(members: Sequence[Output], file: Location) -> str | None:
    """What would be replaced although it does not look like an output of either program."""
    path = Path(file.path)
    if names := [member.target.variable for member in members if member.target.variable]:
        try:
            # The NetCDF library would read the lost end of a truncated file as zeros.
            with arrays.netcdf_source(path).open():
                pass
        except BadFile as fault:
            raise InputError(f"{path} {fault}; remove it, or rename the output") from None
        return next((f"{path}#{name}" for name in netcdf.foreign(path, names)), None)
    if members[0].is_text:
        ours = path.stat().st_size < 64 and re.fullmatch(rb"[-+.\dE*\s]*", path.read_bytes())
        return None if ours else str(path)
    try:
        with arrays.open_gher(path) as stream:
            header = gher.read_header(stream)
    except BadFile:
        return str(path)
    style = header.record_values, header.excluded
    return None if style == (gher.RECORD_VALUES, gher.EXCLUDED) else str(path)


def write(outputs: Sequence[Output], found: Solution) -> list[Path]:
    """Every file is complete, under another name, before the first is replaced."""
    files = _by_file(outputs)
    drafts = {path: path.with_name(f"xdineof.{uuid4().hex}.partial") for path in files}
    try:
        for path, members in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            _draft(path, drafts[path], members, found)
            if path.exists():
                shutil.copymode(path, drafts[path])
        for path, draft in drafts.items():
            draft.replace(path)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
    return [members[0].target.path for members in files.values()]


def _draft(path: Path, draft: Path, members: Sequence[Output], found: Solution) -> None:
    contents = [member.make(found) for member in members]
    if isinstance(contents[0], str):
        draft.write_text(contents[0])
        return
    values = [content for content in contents if not isinstance(content, str)]
    if not members[0].target.variable:
        with (gzip.open if path.suffix == ".gz" else open)(draft, "wb") as stream:
            gher.write(cast(IO[bytes], stream), values[0])
        return
    names = [str(member.target.variable) for member in members]
    with netcdf.drafting(path, draft, names, 8 * sum(each.size for each in values)) as dataset:
        for name, array, member in zip(names, values, members, strict=True):
            netcdf.add(dataset, name, array, member.dims)
