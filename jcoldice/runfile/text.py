"""Read a run file and its overrides, with errors that name the line, the key and the cure."""

import copy
import re
import textwrap
import tomllib
from collections.abc import Iterator, Sequence, ValuesView
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import tomli_w

from jcoldice.errors import InputError
from jcoldice.files import read_text
from jcoldice.runfile.coldice import from_coldice, is_coldice

LARGEST_RUN_FILE = 2**20
_DEEPEST = 16
#: The TOML parser's memory grows as the square of a dotted key's parts, so a long one must be found before it runs.
_LONG_KEY = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{_DEEPEST}}}""")

_HINTS = [
    (r"[\u201c\u201d\u2018\u2019]", 'use straight quotes: "'),
    (r'"[^"]*\\', "write a path with / or in 'single quotes'"),
    (r"\d\.?[dD][+-]?\d", "write exponents with e, as in 1e-6"),
    (r"=\s*[+-]?\d+,\d|[\[ ]0,\d", "write decimals with a point, as in 0.5"),
    (r";", "part the items of a list with commas, and start a comment with #"),
    (r"[^\w.]\.\d|\d\.(?!\d)", "put a digit on both sides of a decimal point, as in 0.5 and 1.0"),
    (r"=\s*(True|False|TRUE|FALSE)", "write true and false in lower case"),
    (r"=\s*[A-Za-z./]", 'put text in quotes, as in kind = "sine_waves"'),
    (r"^[^=\[]*$", "write key = value, or start the line with # to make it a comment"),
]
_LOOKALIKES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u200b": None, "\u2212": "-"})


@dataclass(frozen=True)
class RunFile:
    """The content of a run file with its overrides applied, and where each value came from.

    Attributes:
        overridden: The keys that were given with --set.
        notes: What was assumed in translating a ColDICE parameter file.
    """

    path: Path
    text: str
    content: dict[str, Any]
    overridden: frozenset[str] = frozenset()
    notes: tuple[str, ...] = ()

    def with_values(self, values: dict[str, Any]) -> "RunFile":
        """Return a copy with these values, each under a name such as "gravity.grid"."""
        content = copy.deepcopy(self.content)
        for name, value in values.items():
            section, _, key = name.rpartition(".")
            place = content.setdefault(section, {}) if section else content
            if isinstance(place, dict):
                place[key] = value
                other = {"initial.cells": "nodes", "initial.nodes": "cells"}.get(name)
                if other and f"initial.{other}" not in values:  # Either key sizes the lattice.
                    place.pop(other, None)
        return replace(self, content=content)

    def as_toml(self) -> str:
        """Return the content as TOML, for a run file that stands in the same folder as this one."""
        return "".join(f"# {line}\n" for note in self.notes for line in textwrap.wrap(note, 110)) + tomli_w.dumps(
            self.content
        )

    def locate(self, name: str) -> Path:
        """Return the path of a file that the run file names. A relative path starts from the run file's folder."""
        if re.search(r"[\x00-\x1f]", name):
            raise InputError(
                f"{self.path}: the path {name!r} has a backslash escape; write it with / or in 'single quotes'"
            )
        with_slashes = self.path.parent / name.replace("\\", "/")
        try:
            path = self.path.parent / Path(name).expanduser()
            return with_slashes if not path.exists() and with_slashes.exists() else path
        except (OSError, RuntimeError):  # Opening the file says what is wrong with its path.
            return self.path.parent / name

    def error(self, key: str, message: str) -> InputError:
        """Return an error that names this file, the key, and the line or the --set that gave the key."""
        if key == "initial.cells" and isinstance(self.content.get("initial"), dict):
            key = "initial.nodes" if "nodes" in self.content["initial"] else key
        if any(name == key or name.startswith(f"{key}.") for name in self.overridden):
            return InputError(f"{self.path}, --set {key}: {message}")
        line = self._line_of(key)
        return InputError(f"{self.path}{f', line {line}' if line else ''}, {key[:80]}: {message}")

    @contextmanager
    def blaming(self, key: str) -> Iterator[None]:
        """Report any bad input that the block meets as a fault of this key."""
        try:
            yield
        except InputError as error:
            raise self.error(key, str(error)) from None

    def _line_of(self, key: str) -> int | None:
        section = ""
        for number, line in enumerate(self.text.split("\n"), 1):
            header = re.match(r"\s*\[\s*([\w-]+)\s*\]", line)
            if header:
                section = header[1]
            name = re.match(r"\s*([\w.-]+)\s*=", line)
            if (header and section == key) or (name and f"{section}.{name[1]}".lstrip(".") == key):
                return number
        return None


def read_run_file(path: Path, overrides: Sequence[str] = ()) -> RunFile:
    """Read a TOML or ColDICE file. Each override is `section.key=value`, as in TOML, but text needs no quotes."""
    text = read_text(path, LARGEST_RUN_FILE)
    values = dict(map(parse_override, overrides))
    if is_coldice(path, text):
        content, notes = from_coldice(path, text)
        return RunFile(path, "", content, frozenset(values), notes).with_values(values)
    try:
        content = _parse(text)
    except tomllib.TOMLDecodeError as error:
        lines, place = text.rstrip("\n").split("\n"), re.search(r"at line (\d+)", str(error))
        number = min(int(place[1]), len(lines)) if place else len(lines)
        line, cause = lines[number - 1].split("#")[0].strip(), str(error).split(" (at ")[0].lower()[:200]
        hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), "check the quotes and brackets")
        hint = "give each key and section once" if re.search("overwrite|twice", cause) else hint
        raise InputError(f"{path}, line {number}: {line[:80]!r} is not valid TOML ({cause}); {hint}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}; is it a run file?") from None
    return RunFile(path, text, content, frozenset(values)).with_values(values)


def _parse(text: str) -> dict[str, Any]:
    try:
        return _within_limits(text)
    except tomllib.TOMLDecodeError:
        # Word processors and web pages bring spaces and minus signs of their own. Quoted text stays as it is.
        parts = re.split(r"""("[^"\n]*"|'[^'\n]*')""", text)
        return _within_limits("".join(part if i % 2 else part.translate(_LOOKALIKES) for i, part in enumerate(parts)))


def _within_limits(text: str) -> dict[str, Any]:
    """Parse TOML, and refuse what is too deep or too long to be copied, checked and quoted in a message."""
    key = _LONG_KEY.search(text)
    if key:
        line = text.count("\n", 0, key.start()) + 1
        raise InputError(f"line {line} has a dotted key of more parts than the limit of {_DEEPEST}")
    excess = InputError(f"has lists nested too deeply or a number too long (the limit is {_DEEPEST} levels)")
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        raise
    except (RecursionError, ValueError):
        raise excess from None
    level: list[Any] = [content]
    for _ in range(_DEEPEST + 1):
        if any(isinstance(value, int) and value.bit_length() > 1000 for value in level):
            break
        groups = (value.values() if isinstance(value, dict) else value for value in level)
        level = [item for group in groups if isinstance(group, list | ValuesView) for item in group]
        if not level:
            return content
    raise excess


def parse_override(override: str) -> tuple[str, Any]:
    parts = re.fullmatch(r"\s*([\w-]+\.[\w-]+|precision|scheme|strict)\s*=(.*)", override)
    if not parts:
        raise InputError(f"--set {override}: write it as section.key=value, such as gravity.grid=256")
    name, text = parts[1], parts[2].strip()
    if name in ("initial.file", "initial.noise") and not text.startswith(("'", '"')):
        return name, text
    try:
        return name, _within_limits(f"value = {text}")["value"]
    except ValueError:
        return name, text
