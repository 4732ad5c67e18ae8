from json import dumps
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import xdineof
from xdineof.cli import console
from xdineof.cli.options import given, with_flags


@with_flags(["storage_options", "quiet"])
def validate(
    output: Annotated[str, Parameter(help="The Zarr store of a fill.")],
    reference: Annotated[
        str,
        Parameter(
            help="Points (CSV, SeaBASS, NDBC, NetCDF) or a grid. FILE#NAME picks the values."
        ),
    ],
    /,
    *,
    var: Annotated[str | None, Parameter(help="The result's variable, if it has several.")] = None,
    against: Annotated[
        str | None,
        Parameter(help="Another run's store or another tool's FILE#NAME, to test against."),
    ] = None,
    json: Annotated[bool, Parameter(help="Print JSON.", show_default=False)] = False,
    units: Annotated[
        str | None, Parameter(help="The reference's units, such as K or degC, whatever it says.")
    ] = None,
    date_order: Annotated[
        Literal["dmy", "mdy", "ymd"] | None, Parameter(help="How to read a date like 01/02/03.")
    ] = None,
    missing_value: Annotated[
        list[float] | None, Parameter(help="A value that marks gaps in the reference. Repeatable.")
    ] = None,
    level: Annotated[float | None, Parameter(help="The depth to compare at.")] = None,
    position: Annotated[
        tuple[float, float] | None,
        Parameter(help="LAT LON of a fixed station whose file has no columns for them."),
    ] = None,
    max_time_gap: Annotated[
        str | None,
        Parameter(help="How far a value may be from its image, such as 3h. Default: half a step."),
    ] = None,
    max_distance_km: Annotated[
        float | None,
        Parameter(help="How far a point may be from its cell's centre. Default for stations: 1."),
    ] = None,
    base_error: Annotated[
        float | None,
        Parameter(help="The error between satellite and in-situ values. Default: estimated."),
    ] = None,
    **flags: Any,
) -> None:
    """Score a result against in-situ points or a withheld grid."""
    console.start(flags.get("quiet", False))
    from xdineof.commands.validate.summary import as_text

    found = xdineof.validate(
        output,
        reference,
        var=var,
        against=against,
        units=units,
        date_order=date_order,
        missing_value=missing_value or (),
        level=level,
        position=position,
        max_time_gap=max_time_gap,
        max_distance_km=max_distance_km,
        base_error=base_error,
        **given(flags),
    )
    print(dumps(found) if json else as_text(found))
