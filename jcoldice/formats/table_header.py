"""Read a table's units, redshift and columns from the comments above it. Doubt is never settled by a guess."""

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple


class Unit(NamedTuple):
    """A unit of the form (`megaparsecs` Mpc)^`length` times h^`h`."""

    length: int
    h: int
    megaparsecs: float = 1.0


class DoubtError(Exception):
    """The header seems to state something that is not understood. The message holds the header's words."""


K_UNITS = {"h/Mpc": Unit(-1, 1), "1/Mpc": Unit(-1, 0), "h/kpc": Unit(-1, 1, 1e-3), "1/kpc": Unit(-1, 0, 1e-3)}
_LENGTHS = {"pc": 1e-6, "kpc": 1e-3, "mpc": 1.0, "gpc": 1e3}
_FACTOR = re.compile(
    r" ?[*.]? ?(/?) ?(?:\(((?=[^()]*+\))[^()]*pc[^()]*)\)|(h|[kmg]?pc|1(?= ?/))(?![a-z]))(?:\^?\(?([+-]?\d)\)?)?"
)
_NUMBER = r"(\d+(?:[.,]\d+|\.)?(?:e[+-]?\d+)?|\.\d+)"
#: A unit has at most this many factors, and what it is the unit of stands within this many characters before it.
_MOST_FACTORS, _CONTEXT = 8, 200
#: Headers also give these redshifts, which are not the table's.
_OTHER_TIMES = re.compile(
    r"\b(z ?(reio?n?|eq|drag|d|rec|star|max|min|dec)\w*( pk)?|redshift.space|(?<=ion )redshift)\b"
)


def plain(lines: list[str]) -> list[str]:
    """The lines in lower case and without TeX. Two spaces part their columns."""
    changes = [
        (r"\\(math|text)?(rm|sf|it)\b|\\text|\\(left|right)|[${}\"']", ""),
        (r"\\[,;! ]|\\cdot|\\times|[_\u00b7\u00d7]", " "),
        (r"(?<=\S)~(?=\S)", " "),
        (r"\*\*", "^"),
        (r"\\|^[\s#!%/]+", ""),
        (r"\t|;|\|", "  "),
        (r"\bh(?=[kmg]pc)", "h "),
        (r"\binverse |\binv ?(?=[kmg]pc)", "1/"),
        (r"\bper ", "/"),
        (r"megaparsecs?", "mpc"),
        (r"\[", "("),
        (r"\]", ")"),
        ("\u03b4", "delta"),
    ]
    lines = [unicodedata.normalize("NFKC", line).replace("\u2212", "-").lower() for line in lines]
    for pattern, replacement in changes:
        lines = [re.sub(pattern, replacement, line) for line in lines]
    # In that line CLASS explains how CAMB's files differ from its own.
    return [line for line in lines if "divided by -k^2" not in line]


def stated_units(lines: list[str]) -> tuple[Unit | None, Unit | None]:
    """The units that the header states for k and for the power. Each is None if it is not stated."""
    found: dict[int, dict[Unit, str]] = {-1: {}, 3: {}}
    odd = []
    for line in lines:
        over_h = re.search(r"\bk ?/ ?h\b(?! ?[/(]? ?[kmg]pc)|\bk ?h\b(?! ?[/(]? ?[kmg]pc)", line)
        units = list(_units_in(re.sub(r"\bk ?/ ?h ?\(", "k (", line) if over_h else line))
        for unit, before in units:
            names_k = re.search(r"\b(k|wave ?numbers?)\W*$", before)
            if over_h and unit == K_UNITS["1/Mpc"]:
                continue
            if re.search(r"\d\W{0,2}$|km ?/? ?s\W*$", before):  # This unit belongs to a value, such as the largest k.
                odd += [line] * (
                    unit.length == -1 and unit.h != 1 and bool(re.search(r"\bk ?(min|max)?\b ?[=:]", before))
                )
            elif unit.length in found and unit.h in (0, -unit.length):
                found[unit.length][unit] = line
            elif names_k or unit[1:] != (-unit.length, 1):
                odd.append(line)
        if over_h and not any(unit.length == -1 and unit != K_UNITS["1/Mpc"] for unit, _ in units):
            found[-1][K_UNITS["h/Mpc"]] = line
    for stated in found.values():
        if len(stated) > 1:
            raise DoubtError(" and ".join(dict.fromkeys(stated.values())))
    k, power = (next(iter(stated), None) for stated in found.values())
    if k is None and (odd or power not in (None, Unit(3, -3))):
        raise DoubtError([*odd, *found[3].values()][0])
    return k, power


def stated_redshift(lines: list[str]) -> float | None:
    text = _OTHER_TIMES.sub("", "\n".join(lines))
    end = r"(?![\w.]|, ?\d| ?(-|to|and) ?\d)"
    as_z = re.compile(
        r"(?<!start )(?<!starting )(?<!initial )"
        rf"\b(?:z(?: ?pk| ?out)?|redshift(?: ?\(?z\)?)?) *+(?:=|:|of|is)? *+{_NUMBER}{end}"
    )
    as_a = re.compile(
        rf"(?:\b(?:scale|expansion).factor(?: a)? *+(?:=|:|of|is)?|(?<![\w(])(?<!w )a *=) *{_NUMBER}{end}"
    )
    values = [float(match[1].replace(",", ".")) for match in as_z.finditer(text)]
    values += [1 / max(float(match[1].replace(",", ".")), 1e-30) - 1 for match in as_a.finditer(text)]
    rest = as_a.sub("", as_z.sub("", text))
    unread = re.search(r"(?m)^.*(\b(redshifts?|scale.factor)\b.*\d|\bz ?[a-z]{0,5} ?[=:~<>] ?\S|(?<![a-z])z\d).*", rest)
    if (unread and not values) or (values and max(values) - min(values) > 1e-3 * (1 + min(values))):
        raise DoubtError(unread[0] if unread and not values else f"z = {min(values):g} and z = {max(values):g}")
    return values[0] if values else None


def stated_content(lines: list[str]) -> tuple[str | None, str | None]:
    """The quantity that the header names ("power", "delta2" or "transfer"), and its logarithm ("ln" or "log10").

    Each is None if it is not stated. The line nearest to the numbers counts.
    """
    kinds = {
        "transfer": r"\bt ?\(k|\bt ?k\b|transfer|\bt$",
        "delta2": r"delta ?\^?2|dimensionless|k\^?3 ?\*? ?p",
        "power": r"\bp ?\(k|\bp ?k\b|\bpower\b|\bp\b",
    }
    kind = base = None
    for line in lines:
        named = [name for name, pattern in kinds.items() if re.search(pattern, line)]
        kind = named[0] if len(named) == 1 or named == ["delta2", "power"] else kind
        bases = [
            name
            for name, pattern in {"ln": r"\bln|natural log|\blog ?e\b", "log10": r"log ?10|\blg"}.items()
            if re.search(pattern, line)
        ]
        logged = [
            bool(re.search(rf"\b(ln|lg|log ?(10|e)?) ?\(? ?({name})", line))
            for name in (r"k\b(?!\^)", r"p\b|pk|delta|t\b|k\^3|power")
        ]
        if len(bases) > 1 or (
            logged[0] != logged[1] and named and re.search(r"\bk\b.* ", line) and "spaced" not in line
        ):
            raise DoubtError(line)
        base = bases[0] if bases and (any(logged) or "natural" in line) else base
    return kind, base


def _units_in(line: str) -> Iterator[tuple[Unit, str]]:
    """Yield each product of one length and of powers of h, with the text just before it."""
    position = 0
    while position < len(line):
        inside_word = position and line[position - 1].isalnum() and line[position].isalnum()
        unit, end = (None, position) if inside_word else _product(line, position)
        if unit is None:
            position += 1
            continue
        before = line[max(0, position - _CONTEXT) : position]
        # "k / unit" names the unit that k is divided by.
        divides = re.search(r"\bk ?$", before) and re.match(" ?/", line[position:]) and unit.length == 1
        if divides and (inner := _product(line, line.index("/", position) + 1))[0] is not None:
            unit, end = inner
        yield unit, before  # type: ignore[misc]
        position = end


def _product(text: str, position: int) -> tuple[Unit | None, int]:
    """The unit that starts at this position in the text, or None, and the position at which it ends."""
    length, h, size = 0, 0, 1.0
    for _ in range(_MOST_FACTORS):
        match = _FACTOR.match(text, position)
        if not match:
            break
        inner = _product(match[2].removeprefix("in "), 0) if match[2] else (None, 0)
        power, named = int(match[4] or 1) * (-1 if match[1] else 1), match[3] in _LENGTHS
        if (match[2] and inner[0] is None) or (length and (match[2] or named or text.startswith("  ", position))):
            break
        factor = inner[0] or (Unit(1, 0, _LENGTHS[match[3]]) if named else None)
        if factor:
            length, h, size = power * factor.length, h + power * factor.h, factor.megaparsecs
        h, position = h + power * (match[3] == "h"), match.end()
    return Unit(length, h, size) if length else None, position
