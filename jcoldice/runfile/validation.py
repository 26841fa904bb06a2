"""Check a run file's keys one by one, and say what is wrong in the words of the file."""

import json
import re
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from jcoldice.errors import suggestion
from jcoldice.runfile.sections import OnePotential
from jcoldice.runfile.settings import KINDS, SECTIONS, Settings
from jcoldice.runfile.starts.rectangles import OneRectangle
from jcoldice.runfile.text import RunFile

Checked = TypeVar("Checked", bound=BaseModel)


def given_settings(run_file: RunFile) -> Settings:
    """Return the settings as the run file gives them, before any default that depends on the others is filled in."""
    return validated(run_file, Settings, run_file.content)


def validated(run_file: RunFile, model: type[Checked], content: dict[str, Any]) -> Checked:
    try:
        return model.model_validate(content)
    except ValidationError as errors:
        # A misspelt key also shows as a missing one, and the error that names the misspelling helps more.
        first = min(errors.errors(), key=lambda error: error["type"] != "extra_forbidden")
        raise run_file.error(*_explain(first)) from None


def _explain(error: Any) -> tuple[str, str]:
    """Turn one of pydantic's errors into the key at fault and a message with the cure."""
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
        case "missing" if key == "external.parts":
            return key, "each part needs a kind, such as nfw"
        case "missing":
            example = {"initial": '[initial] with kind = "sine_waves"', "output": "[output] with at = [0.05]"}
            return key, f"is missing; add {example.get(key, f'{names[-1]} = ... under [{names[0]}]')}"
        case "model_type" if key == "external" and isinstance(found, list):
            return key, "must be one section; for a sum of potentials, write [[external.parts]] above each"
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
    """Say where an unknown key belongs, or which key may have been meant."""
    if names[-1].lower() in ("h0", "h_0", "hubble"):
        return "unknown key; give h = H0 / 100 under [cosmology], such as h = 0.677"
    if len(names) > 2 and names[0] == "external":
        return f"a part has no key {names[-1]}; {suggestion(names[-1], OnePotential.model_fields)}"
    if len(names) > 2:
        return f"a rectangle has no key {names[-1]}; {suggestion(names[-1], OneRectangle.model_fields)}"
    homes = [f"[{name}]" for name, model in SECTIONS.items() if names[-1] in model.model_fields]
    homes += [f'[initial] with kind = "{name}"' for name, model in KINDS.items() if names[-1] in model.model_fields]
    if names[-1] in ("precision", "scheme", "strict"):
        example = {"precision": "float32", "scheme": "accurate", "strict": "false"}[names[-1]]
        return (
            f"this key does not belong in a section; move it to the top of the file, or use --set {names[-1]}={example}"
        )
    if homes:
        return f"this key does not belong here; it goes under {' or '.join(homes[:2])}"
    if len(names) == 1:
        return f"unknown section; {suggestion(names[0], Settings.model_fields)}"
    return f"unknown key; {suggestion(names[1], (KINDS[kind] if kind else SECTIONS[names[0]]).model_fields)}"
