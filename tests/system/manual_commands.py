"""Finds the commands in the README and the manual, and keeps the list of those that a test runs."""

import re
import shlex
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import pytest

from harness import ROOT

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.DOTALL | re.MULTILINE)
SHELL_LANGUAGES = {"", "sh", "bash", "shell", "console"}
RUNS_POSTERN_OR_CURL = re.compile(r"(^|\s)(postern|curl)(\s|$)")

Test = TypeVar("Test", bound=Callable[..., None])


@dataclass(frozen=True, order=True)
class Command:
    page: str
    line: str


TESTED: set[Command] = set()


def runs(page: str, **lines: str) -> Callable[[Test], Test]:
    """Gives a test the page's commands, as the arguments of these names."""
    commands = tuple(Command(page, line) for line in lines.values())
    TESTED.update(commands)
    return pytest.mark.parametrize(tuple(lines), [commands], ids=[page])


def command_lines(markdown: str) -> list[str]:
    """From shell blocks and inline code, each on one line and without its comment."""
    found = []
    for language, block in FENCED.findall(markdown):
        if language in SHELL_LANGUAGES:
            found += [re.sub(r"(^|\s)#.*", "", line) for line in block.replace("\\\n", " ").splitlines()]
    # One word alone in running text is a name, not a command.
    found += [code for code in re.findall(r"`([^`]+)`", FENCED.sub("", markdown)) if len(code.split()) > 1]
    return [" ".join(line.split()) for line in found if RUNS_POSTERN_OR_CURL.search(line)]


def documented() -> set[Command]:
    return {Command(name, line) for name, path in PAGES.items() for line in command_lines(path.read_text())}


def code_block(page: str, language: str, containing: str) -> str:
    """The page's first block in this language with this text in it."""
    blocks = FENCED.findall(PAGES[page].read_text())
    return textwrap.dedent(next(block for each, block in blocks if each == language and containing in block))


def config_example(page: str, containing: str) -> str:
    return code_block(page, "toml", containing)


def fill_in(line: str, placeholders: dict[str, str]) -> str:
    """Replaces words such as ID."""
    for word, value in placeholders.items():
        assert word in line.split(), f"`{line}` has no {word}"
        line = " ".join(shlex.quote(value) if each == word else each for each in line.split())
    return line
