"""The manual is run as it is written.

A `sh` or `python` block is executed, with virtual time in place of `--sim`. A `console` block needs hardware,
the user's own files or minutes of computing, so its commands are only parsed. A `py` block needs a cluster.
A block marked with a file name is written to that file. The checklists of hardware.md run in test_bringup.py.
"""

import re
import runpy
import shlex
from pathlib import Path

import pytest
import typer

import flexhost
from flexhost.cli.app import app

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^ *```(\w*) ?(\S*)\n(.*?)^ *```", re.MULTILINE | re.DOTALL)


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def commands(text):
    lines = (shlex.split(line, comments=True) for line in text.replace("\\\n", " ").splitlines())
    return [words[1:] for words in lines if words[:1] == ["flexhost"]]


def name(page):
    return page.name


RUNNABLE = [
    page
    for page in PAGES
    if page.name != "hardware.md" and {"sh", "python"} & {kind for kind, *_ in blocks(page)}
]


@pytest.mark.parametrize("page", RUNNABLE, ids=name)
def test_a_pages_commands_and_examples_run(page, cli):
    Path("examples").symlink_to(ROOT / "examples")
    names = {"__name__": "__main__"}
    for kind, file, text in blocks(page):
        if file:
            Path(file).write_text(text, encoding="utf-8")
        elif kind == "python":
            exec(compile(text, page.name, "exec"), names)
        elif kind == "sh":
            for words in commands(text):
                cli(*("--virtual" if word == "--sim" else word for word in words))


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_every_command_shown_exists_with_its_options(page):
    for words in (
        words for kind, _, text in blocks(page) if kind in ("sh", "console") for words in commands(text)
    ):
        command = typer.main.get_command(app)
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        known = {option for parameter in command.params for option in parameter.opts}
        assert {word.partition("=")[0] for word in words if word.startswith("--")} <= known | {"--help"}


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text()] == []


def test_the_rig_reference_is_up_to_date():
    generator = runpy.run_path(str(ROOT / "docs" / "generate_rig_reference.py"))
    assert generator["page"]() == generator["PAGE"].read_text(encoding="utf-8"), (
        "run docs/generate_rig_reference.py"
    )


def test_the_api_page_names_everything_that_flexhost_exports():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    members = [
        member for kind in (flexhost.Connection, flexhost.Result) for member in vars(kind) if member[0] != "_"
    ]
    assert all(getattr(flexhost, exported) for exported in flexhost.__all__)
    assert [word for word in (*flexhost.__all__, *members) if not re.search(rf"`{word}\b", text)] == []
