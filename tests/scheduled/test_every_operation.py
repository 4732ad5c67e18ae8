"""An update and a refit, interrupted before each of their storage operations.

The storage is copied before each operation of one run. A copy is what a kill would leave. It is
recovered as it is, and that of a local update also without the work folder. `--every-operation`
takes all of the copies, in place of as many as `--operations` says.
"""

import numpy as np
import pytest

PARTS = 4
"""So that `pytest -n` can spread them."""
KINDS = [
    f"{place}.{suffix}"
    for place in ("local", "s3", "heedless", "gcs", "azure")
    for suffix in ("zarr", "icechunk")
]


def pytest_generate_tests(metafunc):
    metafunc.parametrize(
        "part", range(PARTS if metafunc.config.getoption("every_operation") else 1)
    )


def distinct(states):
    """Of states that differ only in empty folders and temporary files, the last."""

    def content(state):
        named = {name: own for name, own in state.items() if not name.endswith(".partial")}
        return frozenset((name, own.data) for name, own in named.items() if own)

    return list({content(state): state for state in states}.values())


@pytest.mark.slow
@pytest.mark.parametrize("command", ["update", "refit"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_next_run_recovers_from_any_operation(
    nightly, kind, command, part, request, capsys, monkeypatch
):
    every = request.config.getoption("every_operation")
    rng, storage = np.random.default_rng(0), nightly.storage
    before = {day: nightly.image(day, rng) for day in (0, 1, 3, 4, 5, 6)}
    for day, image in before.items():
        nightly.download(day, image)
    nightly.fill()
    for day in before:
        nightly.delete(day)
    late_corrected_new = {day: nightly.image(day, rng) for day in (2, 4, 7)}
    for day, image in late_corrected_new.items():
        nightly.download(day, image)
    after = before | late_corrected_new
    if command == "refit":
        nightly.update()
        before = after

    seen = []
    with storage.watching(lambda: seen.append(storage.state())):
        getattr(nightly, command)()
    expected, killed = nightly.require_whole(after), []
    for state, following in zip(seen, [*seen[1:], storage.state()], strict=True):
        killed += [state, *storage.steps(state, following)]
    work = f"{nightly.name}.work"
    purged = [{n: own for n, own in state.items() if not n.startswith(work)} for state in killed]
    states = distinct(
        killed + purged if kind.startswith("local") and command == "update" else killed
    )

    count = min(request.config.getoption("operations"), len(states))
    drawn = rng.choice(len(states), count, replace=False)
    chosen = states[part::PARTS] if every else [states[i] for i in drawn]
    if kind in ("s3.zarr", "heedless.zarr"):
        storage.spare_requests(monkeypatch)
    for state in chosen:
        storage.restore(state)
        nightly.require_untorn(before, after)
        getattr(nightly, command)()
        assert nightly.require_whole(after).equals(expected)
        assert not [name for name, own in storage.state().items() if own and name.startswith(work)]
    if every or count > 2:
        with capsys.disabled():
            print(f" {len(killed)} operations, {len(states)} states, {len(chosen)} recovered here")
