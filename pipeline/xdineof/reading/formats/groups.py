"""The groups of a NetCDF file or Zarr store, and the file as one of them sees it."""

import posixpath
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from xdineof.conventions.roles import role_of
from xdineof.reading.formats.faults import BadFile
from xdineof.reading.formats.raw import RawDataset, RawVariable

MAX_GROUPS = 10_000
_LINKS = ("coordinates", "grid_mapping", "ancillary_variables", "bounds")


def all_groups(root: RawDataset) -> dict[str, RawDataset]:
    """By path, parents first. That of the root is empty."""
    found, paths = {"": root}, [""]
    for path in paths:
        for name, group in found[path].groups().items():
            paths.append(child := posixpath.join(path, name))
            found[child] = group
        if len(paths) > MAX_GROUPS:
            raise BadFile(f"has more than {MAX_GROUPS:,} groups")
    return found


def by_path(groups: Mapping[str, RawDataset]) -> dict[str, RawVariable]:
    return {
        posixpath.join(path, name): variable
        for path, group in groups.items()
        for name, variable in group.variables.items()
    }


def seen_from(groups: Mapping[str, RawDataset], path: str, name: str) -> RawDataset:
    """The variable at `path` as `name`, among the others as CF has them found from its group.

    Names of its own group hide those of the groups above. Other groups lend the coordinates that
    these lack, and show their data as Group/name.
    """
    everything, home = by_path(groups), posixpath.dirname(path)
    lineage = [g for g in groups if not g or f"{home}/".startswith(f"{g}/")]
    shown = {name: path}
    links = {
        attribute: text
        for attribute in _LINKS
        if isinstance(text := everything[path].attrs.get(attribute), str)
    }
    for link in re.findall(r"[^\s,:]*/[^\s,:]+", " ".join(links.values())):
        target = posixpath.normpath(posixpath.join("/", home, link)).lstrip("/")
        if target in everything:
            shown.setdefault(posixpath.basename(target), target)
    for group in reversed(lineage):
        for own in groups[group].variables:
            if posixpath.join(group, own) != path:
                shown.setdefault(own, posixpath.join(group, own))

    listed = {posixpath.basename(n) for key in links for n in everything[path].listed(key)}
    counts = Counter(variable.name for variable in everything.values())
    for other, variable in everything.items():
        role = role_of(variable.name, variable.attrs)
        places = role in ("latitude", "longitude", "time") and bool(variable.dims)
        if places or variable.name in (*everything[path].dims, *listed):
            if counts[variable.name] == 1:
                shown.setdefault(variable.name, other)
        elif "/" in other and other != path and len(variable.dims) > 1:
            shown.setdefault(other, other)

    variables = {key: replace(everything[at], name=key) for key, at in shown.items()}
    plain = {key: re.sub(r"[^\s,:]*/", "", text) for key, text in links.items()}
    variables[name] = replace(variables[name], attrs={**variables[name].attrs, **plain})
    attrs = {key: value for group in lineage for key, value in groups[group].attrs.items()}
    return RawDataset(variables, attrs, partial(_stamps, groups, shown))


def _stamps(
    groups: Mapping[str, RawDataset],
    paths: Mapping[str, str],
    names: Sequence[str],
    dim: str | None,
    count: int,
) -> list[str]:
    """The groups of a store have stamps of their own, and those of a file share the root's."""
    each = []
    for group, name in (posixpath.split(paths[name]) for name in names):
        stamps = groups[group].stamps or groups[""].stamps
        each.append(stamps([name], dim, count) if stamps else [""] * count)
    return ["+".join(dict.fromkeys(image)) for image in zip(*each, strict=True)]
