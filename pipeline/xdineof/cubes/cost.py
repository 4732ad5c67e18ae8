"""What a method needs for one variable. Each component declares its part, and the parts add up."""

from dataclasses import dataclass, fields

from xdineof.execution.forecast import Outline


@dataclass(frozen=True)
class Cost:
    mosaics: float = 0.0
    """The mosaics of tiles that lie in scratch at the run's peak."""
    cubes: float = 0.0
    """The cubes without gaps that lie in scratch at the peak."""
    flag_cubes: float = 0.0
    """The cubes of true and false that lie in scratch at the peak."""
    maps: float = 0.0
    """The maps that lie in scratch at the peak, counting one for each mode."""
    modes: int = 0
    """The most EOFs that the stored model may hold."""
    sample_pixels: int = 0
    """The pixels whose whole series the workers hold in memory."""
    passes_over_tiles: int = 0
    """If there are any, each task must have room for a tile."""
    client_bytes: int = 0
    """What the client keeps for this variable."""
    passing_client_bytes: int = 0
    """What the client needs for a while, and can then use for the next variable."""
    mosaics_written: float = 0.0
    observation_reads: float = 0.0
    """How often the whole record is fetched, where a worker's cache keeps nothing for long."""
    mosaic_reads: float = 0.0
    fit_stages: Outline = ()
    """The stages of a fit with their relative times, for the display of progress."""
    apply_stages: Outline = ()
    """The stages of applying the fitted model, which a fit goes through too."""

    def __add__(self, other: "Cost") -> "Cost":
        names = (field.name for field in fields(self))
        return Cost(**{name: getattr(self, name) + getattr(other, name) for name in names})
