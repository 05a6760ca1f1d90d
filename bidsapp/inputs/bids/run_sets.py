"""Runs that lie in one session, but that BIDS says are not parts of one scan."""

import json
from collections.abc import Mapping, Sequence
from itertools import combinations

from bidsapp import messages
from bidsapp.errors import BadDataError
from bidsapp.inputs.bids.dataset import Run
from bidsapp.inputs.bids.index import split
from bidsapp.inputs.bids.sidecars import read_sidecars, texts_in

_FILTER_KEYS = {
    "acq": "acquisition",
    "ce": "ceagent",
    "rec": "reconstruction",
    "chunk": "chunk",
    "run": "run",
    "dir": "direction",
}


def require_one_scan(runs: Sequence[Run]) -> None:
    """Only the user knows which is wanted, so the message asks."""
    if len(runs) < 2:
        return
    for first, second in combinations(runs, 2):
        one, other = _entities(first), _entities(second)
        differing = {key for key in one | other if one.get(key) != other.get(key)}
        if differing == {"rec"}:
            why = "are two reconstructions of one acquisition, which would count twice"
            raise which_to_use([first], [second], why)
        if "chunk" in differing and "chunk" in one and "chunk" in other:
            why = "are chunks, which show different parts of the head and are not stitched here"
            raise which_to_use([first], [second], why)
    parts = {run: set(texts_in(read_sidecars(run.sidecars).get("MultipartID"))) for run in runs}
    require_one_set(parts, "differ in MultipartID, so they belong to different scans")
    if any(parts.values()) and (loose := [run.image.name for run in runs if not parts[run]]):
        messages.warn(
            "multipart-unknown",
            f"Joined to runs that have a MultipartID, though without one: {', '.join(loose)}. "
            "If that is another scan, leave it out with --bids-filter-file.",
        )


def require_one_set(names: Mapping[Run, set[str]], why: str) -> None:
    """Any two runs that have names must share one."""
    for first, second in combinations((run for run in names if names[run]), 2):
        if names[first].isdisjoint(names[second]):
            sets = ([run for run in names if names[run] & names[one]] for one in (first, second))
            raise which_to_use(next(sets), next(sets), why)


def which_to_use(first: Sequence[Run], second: Sequence[Run], why: str) -> BadDataError:
    choices = [_filter(first, second), _filter(second, first)]
    example = f", as in {' or '.join(choices)}" if all(choices) else ""
    return BadDataError(
        f"{first[0].image} and {second[0].image.name} {why}. Say which to use with "
        f"--bids-filter-file{example}."
    )


def _filter(wanted: Sequence[Run], others: Sequence[Run]) -> str:
    """By the first entity that tells the two apart."""
    for key, name in _FILTER_KEYS.items():
        own = list(dict.fromkeys(_entities(run).get(key) for run in wanted))
        if all(_entities(run).get(key) not in own for run in others):
            return json.dumps({"dwi": {name: own if len(own) > 1 else own[0]}})
    return ""


def _entities(run: Run) -> dict[str, str]:
    pairs = (part.partition("-") for part in split(run.image.name)[0][:-1])
    return {key: value for key, _, value in pairs if key in _FILTER_KEYS}
