"""Reading a run file and its overrides, with errors that name the line, the key and the cure."""

import copy
import json
import re
import textwrap
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError

from jcoldice.errors import InputError, suggestion
from jcoldice.io.files import read_text
from jcoldice.run.coldice import from_coldice, is_coldice
from jcoldice.run.settings import KINDS, SECTIONS, OneRectangle, Settings

LARGEST_RUN_FILE = 2**20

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
    """The content of a run file with its overrides applied, and where each value came from."""

    path: Path
    text: str
    content: dict[str, Any]
    overridden: frozenset[str] = frozenset()
    notes: tuple[str, ...] = ()  # on how a ColDICE parameter file was translated

    def settings(self) -> Settings:
        try:
            return Settings.model_validate(self.content)
        except ValidationError as errors:
            # A misspelt key also shows as a missing one; its own error is the one that helps.
            first = min(errors.errors(), key=lambda error: error["type"] != "extra_forbidden")
            raise self.error(*self._explain(first)) from None

    def with_values(self, values: dict[str, Any]) -> "RunFile":
        content = copy.deepcopy(self.content)
        for name, value in values.items():
            section, _, key = name.rpartition(".")
            if isinstance(place := content.setdefault(section, {}) if section else content, dict):
                place[key] = value
        return replace(self, content=content)

    def as_toml(self) -> str:
        """Its content as the text of a run file that may stand beside this one."""
        return "".join(f"# {line}\n" for note in self.notes for line in textwrap.wrap(note, 110)) + tomli_w.dumps(
            self.content
        )

    def locate(self, name: str) -> Path:
        """A file that the run file names: beside it, unless the path is absolute."""
        if re.search(r"[\x00-\x1f]", name):
            raise InputError(
                f"{self.path}: the path {name!r} has a backslash escape; write it with / or in 'single quotes'"
            )
        path = self.path.parent / Path(name).expanduser()
        with_slashes = self.path.parent / name.replace("\\", "/")
        return with_slashes if not path.exists() and with_slashes.exists() else path

    def error(self, key: str, message: str) -> InputError:
        if any(name == key or name.startswith(f"{key}.") for name in self.overridden):
            return InputError(f"{self.path}, --set {key}: {message}")
        line = self._line_of(key)
        return InputError(f"{self.path}{f', line {line}' if line else ''}, {key}: {message}")

    def _line_of(self, key: str) -> int | None:
        section = ""
        for number, line in enumerate(self.text.split("\n"), 1):
            if header := re.match(r"\s*\[\s*([\w-]+)\s*\]", line):
                section = header[1]
            name = re.match(r"\s*([\w.-]+)\s*=", line)
            if (header and section == key) or (name and f"{section}.{name[1]}".lstrip(".") == key):
                return number
        return None

    def _explain(self, error: Any) -> tuple[str, str]:
        names = [part for part in error["loc"] if isinstance(part, str)]
        kind = names.pop(1) if names[0] == "initial" and len(names) > 1 else None
        key, found = ".".join(names[:2]), error["input"]
        match error["type"]:
            case "extra_forbidden":
                return key, _unknown(names, kind)
            case "union_tag_invalid":
                return "initial.kind", f"cannot be {found['kind']!r}; {suggestion(str(found['kind']), KINDS)}"
            case "union_tag_not_found":
                return "initial.kind", f"is missing; set it to one of {', '.join(KINDS)}"
            case "missing":
                example = {"initial": '[initial] with kind = "sine_waves"', "output": "[output] with at = [0.05]"}
                return key, f"is missing; add {example.get(key, f'{names[-1]} = ... under [{names[0]}]')}"
            case "model_type" | "model_attributes_type":
                return key, f"must be a section; write [{key}] on a line of its own, with its keys below"
            case "literal_error":
                choices = re.findall(r"'([^']*)'", error["ctx"]["expected"])
                return key, f"cannot be {found!r}; {suggestion(str(found), choices)}"
        demand = re.sub(r"^(Input|List) should|^Value error, ", lambda m: "must" if m[1] else "", error["msg"])
        demand = re.sub(r" after validation, not \d+", "", demand).replace("a valid integer", "a whole number")
        cure = "; remove the quotes" if isinstance(found, str) and re.fullmatch(r"[-+.\de]+|true|false", found) else ""
        if isinstance(found, list) and error["type"].endswith("_type"):
            cure = "; to run each value of a list, use jcoldice sweep"
        return key, f"{demand}, not {json.dumps(found, default=str, ensure_ascii=False)[:80]}{cure}"


def _unknown(names: list[str], kind: str | None) -> str:
    if names[-1].lower() in ("h0", "h_0", "hubble"):
        return "unknown key; give h = H0 / 100 under [cosmology], such as h = 0.677"
    if len(names) > 2:
        return f"a patch has no key {names[-1]}; {suggestion(names[-1], OneRectangle.model_fields)}"
    homes = [f"[{name}]" for name, model in SECTIONS.items() if names[-1] in model.model_fields]
    homes += [f'[initial] with kind = "{name}"' for name, model in KINDS.items() if names[-1] in model.model_fields]
    if names[-1] in ("precision", "scheme"):
        example = {"precision": "float32", "scheme": "accurate"}[names[-1]]
        return (
            f"this key does not belong in a section; move it to the top of the file, or use --set {names[-1]}={example}"
        )
    if homes:
        return f"this key does not belong here; it goes under {' or '.join(homes[:2])}"
    if len(names) == 1:
        return f"unknown section; {suggestion(names[0], Settings.model_fields)}"
    return f"unknown key; {suggestion(names[1], (KINDS[kind] if kind else SECTIONS[names[0]]).model_fields)}"


def read_run_file(path: Path, overrides: Sequence[str] = ()) -> RunFile:
    """Each override is `section.key=value`, with the value as in TOML; text needs no quotes."""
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
        line, cause = lines[number - 1].split("#")[0].strip(), str(error).split(" (at ")[0].lower()
        hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), "check the quotes and brackets")
        hint = "give each key and section once" if re.search("overwrite|twice", cause) else hint
        raise InputError(f"{path}, line {number}: {line[:80]!r} is not valid TOML ({cause}); {hint}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: has lists nested too deeply or a number too long; is it a run file?") from None
    return RunFile(path, text, content, frozenset(values)).with_values(values)


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        # Word processors and web pages bring spaces and minus signs of their own. Quoted text stays as it is.
        parts = re.split(r"""("[^"\n]*"|'[^'\n]*')""", text)
        return tomllib.loads("".join(part if i % 2 else part.translate(_LOOKALIKES) for i, part in enumerate(parts)))


def parse_override(override: str) -> tuple[str, Any]:
    if not (parts := re.fullmatch(r"\s*([\w-]+\.[\w-]+|precision|scheme)\s*=(.*)", override)):
        raise InputError(f"--set {override}: write it as section.key=value, such as gravity.grid=256")
    name, text = parts[1], parts[2].strip()
    if name in ("initial.file", "initial.noise") and not text.startswith(("'", '"')):
        return name, text
    try:
        return name, tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return name, text
