from collections.abc import Iterator, Sequence
from typing import Annotated, Any

from cyclopts import Parameter

import xdineof
from xdineof.cli import console
from xdineof.cli.options import Inputs, given, with_flags
from xdineof.commands.display import printable
from xdineof.settings import Settings

Output = Annotated[
    str | None,
    Parameter(name=["--output", "-o"], help="Left alone. A bucket's URL adds the requests to it."),
]


@with_flags(Settings.model_fields)
def plan(*inputs: Inputs, output: Output = None, **flags: Any) -> None:
    """Print how the input is understood and what a fill would need, without computing."""
    options = given(flags)
    console.start(Settings.parse(options).quiet)
    options["output"] = output
    rows = _rows(xdineof.plan(inputs, **options))
    print("\n".join(f"{label:30}{value}" for label, value in rows))


def _size(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape))


def _pieces(pieces: dict[str, Any]) -> str:
    return f"{pieces['count']:,} of {_size(pieces['shape'])}"


def _rows(figures: dict[str, Any]) -> Iterator[tuple[str, str]]:
    from dask.utils import format_bytes

    yield "method", figures["method"]
    for name, own in figures["variables"].items():
        yield name, f"{_size(own['shape'])} cells, {format_bytes(own['bytes'])} as float32"
        for subject, words in own["understood"].items():
            yield f"  {subject}", printable(words[:300])
        yield "  read tasks", _pieces(own["reads"])
        yield "  pixels that choose modes", f"at most {own['fit_pixels']:,}"
        yield "  tasks in a pass over blocks", _pieces(own["blocks"])
        if own["tiles"]:
            yield "  tasks in a pass over tiles", _pieces(own["tiles"])
        yield "  output chunks", _pieces(own["output_chunks"])
        for each in own["covariates"]:
            about = f"{_size(each['shape'])} cells, for {each['images_served']:,} images"
            yield "  covariate", f"{each['name']}: {about}"
    yield "workers", f"{figures['workers']}, with {figures['threads']} threads in all"
    yield "memory limit per worker", format_bytes(figures["memory_limit"])
    yield "memory per task", f"about {format_bytes(figures['task_bytes'])}"
    yield "memory per worker", f"about {format_bytes(figures['worker_bytes'])}"
    yield "memory on the client", f"about {format_bytes(figures['client_bytes'])}"
    scratch = f"about {format_bytes(figures['scratch_bytes'])}"
    yield "scratch space", "none: the data fits in memory" if figures["in_memory"] else scratch
    if remote := figures["remote"]:
        sizes = {key.removesuffix("_bytes"): format_bytes(value) for key, value in remote.items()}
        yield (
            "cache per worker",
            "up to {memory_cache} in memory and {disk_cache} on disk".format(**sizes),
        )
        yield "requests to remote storage", f"about {round(remote['requests'], -1):,}"
        yield "bytes moved", "about {fetched} fetched and {written} written".format(**sizes)
