from pathlib import Path

import pytest
import yaml


@pytest.fixture(scope="session")
def deploy():
    return Path(__file__).resolve().parents[2] / "deploy"


@pytest.fixture
def compose(deploy):
    return yaml.safe_load((deploy / "compose/compose.yaml").read_text())


@pytest.fixture(scope="session")
def parse_command():
    """Pass a command line through the real parser, running nothing, and return what it found."""

    def parse(words):
        program, *arguments = words
        if program == "xdineof":
            from xdineof.cli import app
            from xdineof.settings import Settings

            _, bound, _ = app.parse_args(arguments, exit_on_error=False, print_error=False)
            Settings.parse(bound.kwargs)
            return {"arguments": bound.args, **bound.kwargs}
        from distributed.cli import dask_scheduler, dask_worker

        assert program == "dask"
        command = {"scheduler": dask_scheduler, "worker": dask_worker}[arguments[0]].main
        found = command.make_context(arguments[0], arguments[1:]).params
        # Dask keeps unknown options for preload scripts instead of refusing them.
        assert not found["preload_argv"]
        assert not (found.get("scheduler") or "").startswith("-")
        return found

    return parse
