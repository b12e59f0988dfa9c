"""Which files make a series, in what order, and the times that their names give."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import date
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from difphys.errors import InputError
from difphys.io._calibration import SECONDS
from difphys.io._tiff import TIFF

DAY = 86400

_DATE = r"(?:(?P<date>(?:19|20)\d\d[-_.]?\d\d[-_.]?\d\d)[-_ .t]+(?:at )?)"
_END = r"(?P<part>[.,]\d+|[-_]\d{3}(?=$))?s?(?:[-_ ]?(?P<half>[ap]m)(?![a-z]))?"
_CLOCKS = [
    re.compile(
        rf"(?<!\d){_DATE}?(?P<h>\d\d?)(?P<mark>[-_:.])(?P<m>\d\d)(?P=mark)(?P<s>\d\d)"
        rf"(?!\d|(?P=mark)\d\d(?!\d)){_END}"
    ),
    re.compile(rf"(?<!\d){_DATE}?(?P<h>\d\d?)h(?P<m>\d\d)m(?P<s>\d\d)(?!\d){_END}"),
    re.compile(rf"(?:(?<!\d){_DATE}|time[-_ ]?)(?P<h>\d\d)(?P<m>\d\d)(?P<s>\d\d)(?!\d){_END}"),
]
_UNITS = "|".join(sorted(SECONDS, key=len, reverse=True))
_AMOUNT = re.compile(rf"(\d+(?:[.,p]\d+)?)[ _]?({_UNITS})(?![a-z])")
# Letters that are set apart from a number are no unit, if they are single or capitals.
_LABEL = re.compile(r"(?<=\d_)(?=[hms](?![a-z]))|(?<=\d[ _])(?=(MIN|MS|HR|US|[HMS])(?![A-Za-z]))")
_PLANE = re.compile(r"(?<![a-z])(?:(?P<c>c|ch|channel|w)|z|slice)[-_ =]?(?P<number>\d+)")
_PREBLEACH = re.compile(r"(?<![a-z])(pre|pre[-_ ]?bleach|pre[-_ ]?frap|before)(?![a-z])")


class Listing(NamedTuple):
    """The files of a series in order, as `frames[time][slice][channel]`, and the others."""

    frames: list[list[list[Path]]]
    times: np.ndarray | None
    prebleach: list[list[list[Path]]]
    others: list[Path]
    gap: str | None = None  # where the frames' numbers skip


class _Stamp(NamedTuple):
    """A time in a name, and the rest of the name. A clock time without a date is `cyclic`."""

    seconds: float | None
    rest: str
    text: str
    cyclic: bool = False


def list_series(files: Sequence[Path], keep_order: bool) -> Listing:
    """The series is the largest family of like names. If names have nothing in common, it is
    all files, in their given order if `keep_order`."""
    planes = _planes(files)
    timed = _timed(list(planes))
    before = [name for name in planes if _PREBLEACH.search(name) and name not in timed]
    before = before if len(before) < len(planes) else []
    gap, times = None, None
    if timed:
        names, times = _in_time(timed, {name: planes[name][0][0] for name in timed})
    else:
        rest = [name for name in planes if name not in before]
        names = _largest([(_family(name), name) for name in rest])
        if len(names) >= 2 and (not keep_order or 2 * len(names) > len(rest)):
            names.sort(key=_natural)
            gap = _gap(names, planes)
        else:
            names = rest if keep_order else sorted(rest, key=_natural)
    before = sorted(_largest([(_family(name), name) for name in before]), key=_natural)
    used = {path for name in names + before for row in planes[name] for path in row}
    others = sorted(path for path in files if path not in used)
    return Listing([planes[n] for n in names], times, [planes[n] for n in before], others, gap)


def _name(path: Path) -> str:
    """In lower case, behind the kind of file."""
    suffix = path.suffix.lower()
    kind = "tiff" if suffix in TIFF else suffix.replace("jpeg", "jpg")[1:]
    return f"{kind}/{_LABEL.sub('_', path.stem).lower().removesuffix('.ome')}"


def _planes(files: Sequence[Path]) -> dict[str, list[list[Path]]]:
    """Gathers the files whose names differ only in the numbers of slice and channel."""
    found: dict[str, dict[int, dict[int, Path]]] = defaultdict(lambda: defaultdict(dict))
    for path in files:
        name = _name(path)
        numbers = {bool(m["c"]): int(m["number"]) for m in _PLANE.finditer(name)}
        place = found[_PLANE.sub("", name)][numbers.get(False, 0)]
        if (other := place.setdefault(numbers.get(True, 0), path)) != path:
            raise InputError(f"{other} and {path} would be the same frame; keep one of them.")
    sizes = [sum(map(len, slices.values())) for slices in found.values()]
    if 2 * max(sizes) > len(files):
        # With nothing else to count the frames, those numbers do.
        return {_name(path): [[path]] for path in files}
    return {
        name: [[slices[z][c] for c in sorted(slices[z])] for z in sorted(slices)]
        for name, slices in found.items()
    }


def _family(name: str) -> str:
    return re.sub(r"\d+", "#", name)


def _natural(name: str) -> list:
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", name))]


def _largest(members: list[tuple[str, str]]) -> list[str]:
    """The names of the largest family; of equal ones TIFF, which keeps the camera's values."""
    families = defaultdict(list)
    for family, name in members:
        families[family].append(name)
    ranked = sorted(families.values(), key=lambda v: (len(v), v[0].startswith("tiff/")))
    if len(ranked) > 1 and len(ranked[-2]) >= 3:
        (kind, one), (other_kind, other) = (names[0].split("/", 1) for names in ranked[-2:])
        if kind == other_kind and 2 * len(ranked[-2]) > len(ranked[-1]):
            raise InputError(
                f"There are two series, with names like '{other}' and '{one}'; give the files of "
                "one of them, or move it to a folder of its own."
            )
    return ranked[-1] if ranked else []


def _gap(names: list[str], planes: dict[str, list[list[Path]]]) -> str | None:
    numbers = np.array([_natural(name)[1::2] for name in names], object)
    varying = [column for column in numbers.T if len(set(column)) > 1]
    steps = np.diff(varying[-1]) if varying else np.ones(1)
    if len(set(steps)) == 1:
        return None
    at = next(k for k, step in enumerate(steps) if step != sorted(steps)[len(steps) // 2])
    return " is followed by ".join(planes[name][0][0].name for name in names[at : at + 2])


def _timed(names: list[str]) -> dict[str, _Stamp]:
    """The stamps of the largest family whose names hold different times. A name may hold several,
    such as its exposure, so each place in it is tried."""
    best: dict[str, _Stamp] = {}
    for reader, is_index in ((_clock_times, _is_counter), (_durations, _is_labeled_index)):
        stamps = {name: reader(name) for name in names}
        for place in range(1, max(map(len, stamps.values()), default=0) + 1):
            chosen = {name: found[-place] for name, found in stamps.items() if len(found) >= place}
            family = _largest([(_family(stamp.rest), name) for name, stamp in chosen.items()])
            texts = [chosen[name].text for name in family]
            different = len(set(texts))
            if 2 * different > len(family) > len(best) and different > 1 and not is_index(texts):
                best = {name: chosen[name] for name in family}
    plain = Counter(_family(name) for name in names if name not in best)
    return best if 2 * len(best) >= max(plain.values(), default=0) else {}


def _counts_up(numbers: list[str]) -> bool:
    steps = np.diff(np.unique(np.array(numbers, float)))
    return len(steps) == 0 or np.median(steps) == 1


def _is_counter(texts: list[str]) -> bool:
    """Six digits that start from nearly nothing, or small fields whose last one counts."""
    numbers = [re.sub(r"\D", "", text) for text in texts]
    start = r"(?<!\d)00\d{4}$|^0\d\W0\d\W0[01]$" if _counts_up(numbers) else r"(?<!\d)0000\d\d$"
    return bool(re.search(start, min(texts).replace("_", "-")))


def _is_labeled_index(texts: list[str]) -> bool:
    """A count that only a label, as in `t01m01` or `001_min`, makes look like an amount."""
    padded = all(re.fullmatch(r"\d{3,}[ _][a-z]+", text) for text in texts)
    tiles = all(re.fullmatch(r"\d+m\d\d", text) for text in texts)
    return tiles or (padded and _counts_up([re.split(r"\D", text)[0] for text in texts]))


def _clock_times(name: str) -> list[_Stamp]:
    matches = next((found for clock in _CLOCKS if (found := list(clock.finditer(name)))), [])
    return [
        _Stamp(_clock(m), name[: m.start()] + "@" + name[m.end() :], m[0], not m["date"])
        for m in matches
    ]


def _clock(match: re.Match[str]) -> float | None:
    """None if there is no such time."""
    hours, minutes, seconds = (int(match[part]) for part in "hms")
    if hours > (12 if match["half"] else 23) or minutes > 59 or seconds > 59:
        return None
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"] == "pm")
    try:
        day = date.fromisoformat(re.sub(r"\D", "", match["date"] or "20000101")).toordinal()
    except ValueError:
        return None
    fraction = float(f"0.{match['part'][1:]}") if match["part"] else 0
    return (day % 50_000) * DAY + 3600 * hours + 60 * minutes + seconds + fraction


def _durations(name: str) -> list[_Stamp]:
    """Amounts that follow each other in ever smaller units, as in 1m30s, are one duration."""
    runs: list[list[re.Match[str]]] = []
    for match in _AMOUNT.finditer(name):
        last = runs[-1][-1] if runs else None
        between = name[last.end() : match.start()] if last else "new"
        if last and between in ("", "_", " ", "-") and SECONDS[last[2]] > SECONDS[match[2]]:
            runs[-1].append(match)
        else:
            runs.append([match])
    stamps = []
    for run in runs:
        start, end = run[0].start(), run[-1].end()
        seconds = sum(float(re.sub("[,p]", ".", m[1])) * SECONDS[m[2]] for m in run)
        if SECONDS[run[-1][2]] == 60 and (bare := re.match(r"[0-5]\d$", name[end:])):
            seconds, end = seconds + int(bare[0]), len(name)  # as in 1m30
        if name[end : end + 1].isdigit():
            continue  # the letter starts a label, as in _s1 or _H2B
        if name[:start].endswith(("/-", "_-", " -", "=-", "/t-")):
            seconds, start = -seconds, start - 1
        stamps.append(_Stamp(seconds, name[:start] + "@" + name[end:], name[start:end]))
    return stamps


def _in_time(stamps: dict[str, _Stamp], paths: dict[str, Path]) -> tuple[list[str], np.ndarray]:
    for name, stamp in stamps.items():
        if stamp.seconds is None:
            raise InputError(f"{paths[name].name} holds an impossible clock time, {stamp.text}.")
    names = sorted(stamps, key=lambda name: (stamps[name].seconds, _natural(name)))
    times = np.array([stamps[name].seconds for name in names], float)
    if all(stamp.cyclic for stamp in stamps.values()):
        # The series starts after the longest pause of the day, which may lie before midnight.
        first = int(np.argmax(np.diff(times, prepend=times[-1] - DAY)))
        names, times = names[first:] + names[:first], np.append(times[first:], times[:first] + DAY)
    for (one, time), (other, next_time) in pairwise(zip(names, times, strict=True)):
        if time == next_time:
            raise InputError(f"{paths[one].name} and {paths[other].name} have the same time.")
    return names, times - times[0]
