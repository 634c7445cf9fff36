"""The examples in the README and the manual run, and their links lead somewhere."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
import typer.main

from rolling_smc.cli import build_app, main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(?:<!-- (slow|not run: .+?) -->\n)?```(sh|python)\n(.*?)^```", re.M | re.S)


def blocks(page, mark):
    return [block[1:] for block in BLOCK.findall(page.read_text()) if block[0] == mark]


def commands(text):
    """The arguments of each `rolling-smc` command in a shell block."""
    parts = re.split(r"[|\n]", text.replace("\\\n", " "))
    words = [shlex.split(part, comments=True) for part in parts]
    return [each[1:] for each in words if each[:1] == ["rolling-smc"]]


def cases():
    for page in PAGES:
        for mark, marks in (("", []), ("slow", [pytest.mark.slow])):
            if found := blocks(page, mark):
                yield pytest.param(found, id=f"{page.stem} {mark}".strip(), marks=marks)


@pytest.mark.parametrize("examples", list(cases()))
def test_the_examples_run(examples, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("configs", "examples"):
        shutil.copytree(ROOT / folder, folder)
    for language, text in examples:
        if language == "python":
            # A block that begins by naming a file is that file.
            named = re.match(r"# (\w+\.py)\n", text)
            script = Path(named[1] if named else "example.py")
            script.write_text(text)
            runpy.run_path(str(script))
        else:
            assert commands(text), "a shell block with no command of ours is marked as not run"
            for arguments in commands(text):
                assert main(arguments) == 0, arguments


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_flag_exists(page):
    known = typer.main.get_command(build_app()).commands
    for _, language, text in BLOCK.findall(page.read_text()):
        for name, *arguments in commands(text) if language == "sh" else []:
            flags = {
                flag for each in known[name].params for flag in each.opts + each.secondary_opts
            }
            assert {word for word in arguments if word.startswith("--")} <= flags | {"--help"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_link_leads_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            slugs = [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
            assert anchor in slugs, f"{file}#{anchor}"
