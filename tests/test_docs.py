"""The manual agrees with the program: names, defaults, command lines, recipes and links."""

import json
import re
import shlex
from pathlib import Path
from urllib.parse import unquote

import pytest

import xdineof
from xdineof import Settings, Variable
from xdineof.cli import app, main
from xdineof.cli.options import given
from xdineof.commands.run import recipe
from xdineof.settings import Reading

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
REFERENCE = ROOT / "docs/reference.md"
COMMANDS = [name for name in app if not name.startswith("-")]
FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
FLAG = r"(?<![\w-])--?[a-z][a-z-]*"


def text_of(page):
    text = page.read_text("utf-8")
    if page.suffix != ".ipynb":
        return text
    cells = json.loads(text)["cells"]
    return "\n\n".join("".join(c["source"]) for c in cells if c["cell_type"] == "markdown")


def prose(page):
    return FENCE.sub("", text_of(page))


def blocks(page, *languages):
    return [body for language, body in FENCE.findall(text_of(page)) if language in languages]


def section(title):
    """The reference's text under a heading, with its subsections."""
    pattern = rf"^(#+) {re.escape(title)}\n(.*?)(?=^(?!\1#)#+ |\Z)"
    return re.search(pattern, prose(REFERENCE), re.MULTILINE | re.DOTALL)[2]


def flags_in(text):
    return set(re.findall(FLAG, " ".join(re.findall(r"`([^`]+)`", text))))


def flags_of(command):
    arguments = app[command].assemble_argument_collection(default_parameter=app.default_parameter)
    shown = [argument for argument in arguments if argument.show]
    return {name for argument in shown for name in argument.names if name.startswith("-")}


def command_lines(page):
    """Each use of the command, as its words and whether it must be complete."""
    for block in blocks(page, "", "sh", "bash", "shell", "console"):
        for line in block.replace("\\\n", " ").splitlines():
            start = r"(?:^|[$|;&] )\s*(?:\w+=\S+ +)*(?:python3? -m |time |\S*bin/)?"
            for match in re.finditer(start + r"xdineof ((?:'[^']*'|[^|;&>])+)", line):
                yield shlex.split(re.sub(r"\s#.*", "", match[1])), True
    for span in re.findall(r"`([^`]+)`", prose(page)):
        if re.match(r"xdineof\s", span):
            yield shlex.split(span)[1:], False


def anchors(page):
    titles = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def test_the_reference_has_every_setting_with_its_flag_and_default():
    rows = re.findall(r"^\|(.*?)\| `(\w+)` \|(.*?)\|", section("Settings"), re.MULTILINE)
    assert sorted(name for _, name, _ in rows) == sorted(Settings.model_fields)
    for flag, name, shown in rows:
        assert flags_in(flag) == {f"--{name.replace('_', '-')}"} & flags_of("fill")
        default = Settings.model_fields[name].default
        if isinstance(default, int | float | str):
            assert shown.strip(" `") == ("off" if default is False else str(default)), name


def test_the_reference_has_every_other_field_and_public_name():
    for names, title in [
        (Reading.model_fields, "Input"),
        (Variable.model_fields.keys() - Reading.model_fields.keys(), "`Variable`"),
        (recipe.Refit.model_fields, "run"),
        ([f"xdineof.{name}" for name in xdineof.__all__], "What is public"),
    ]:
        assert [name for name in names if f"`{name}`" not in section(title)] == []


@pytest.mark.parametrize("command", COMMANDS)
def test_the_reference_has_exactly_the_flags_of_a_command(command):
    text = section(command)
    for phrase, title in [("every [setting]", "Settings"), ("[running]", "Running")]:
        text += section(title) if phrase in text else ""
    refused = flags_in(text.partition("It refuses")[2].partition("\n\n")[0])
    assert flags_in(text) - refused == flags_of(command)


@each(PAGES + NOTEBOOKS)
def test_command_lines_parse(page):
    for words, complete in command_lines(page):
        if words in (["--help"], ["--version"]):
            continue
        command, *rest = words
        assert command in COMMANDS, words
        flags = {match[0] for word in rest if (match := re.match(FLAG, word))}
        assert flags <= flags_of(command) | {"--help"}, words
        # A sentence may name just a command and some flags, or placeholders for their values.
        if "--help" not in flags and (complete or (rest and re.match(r"[a-z]", rest[0]))):
            _, bound, _ = app.parse_args(words, exit_on_error=False, print_error=False)
            if command in ("fill", "plan", "update", "refit", "run", "classic"):
                settings = {k: v for k, v in bound.kwargs.items() if k not in ("output", "model")}
                Settings.parse(given(settings))


def test_command_lines_are_found_in_every_form(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "Use `xdineof\nplan`.\n```sh\npip install xdineof -U\n$ xdineof fill a \\\n  -o b  # c\n"
        "cd d && python -m xdineof average b --mask m#v > e\n```\n"
    )
    assert list(command_lines(page)) == [
        (["fill", "a", "-o", "b"], True),
        (["average", "b", "--mask", "m#v"], True),
        (["plan"], False),
    ]


def test_recipes_load(tmp_path):
    recipes = [block for page in PAGES for block in blocks(page, "toml")]
    assert recipes
    for text in recipes:
        (tmp_path / "recipe.toml").write_text(text, "utf-8")
        assert recipe.load(tmp_path / "recipe.toml").output


@each(PAGES + NOTEBOOKS)
def test_relative_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)", re.sub(r"`[^`]+`", "", prose(page))):
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


@pytest.mark.slow
def test_the_tutorial_runs_and_prints_what_it_shows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs/tutorial.md"
    commands = [words for words, complete in command_lines(page) if complete]
    assert [main(words) for words in commands] == [0] * 6
    exec("\n".join(blocks(page, "python")), {})
    assert all(Path(name).is_file() for name in ("filled.html", "by-distance.png", "fill.png"))

    def without_figures(text):
        return re.sub(r"[-+\d.e%, ]+", " ", text)

    printed = without_figures(capsys.readouterr().out)
    for line in "".join(blocks(page, "text")).splitlines():
        assert without_figures(line) in printed


@each(PAGES)
def test_no_page_needs_what_a_reader_lacks(page):
    assert "../shared" not in text_of(page)
