"""Decides whether a history of reads, writes and renames could have happened one call at a time.

This is Wing and Gong's search with Lowe's memoisation. A key is a group of names that no rename
leaves, so each key is judged by itself. All names start out missing.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

UNKNOWN = math.inf

State = frozenset[tuple[str, str]]


@dataclass(frozen=True)
class Operation:
    """One that `ended` at UNKNOWN took effect once, at any time after it began, or never."""

    key: str
    began: float
    ended: float

    def apply(self, files: dict[str, str]) -> bool:
        """False if it could not have had its outcome on these files."""
        raise NotImplementedError


@dataclass(frozen=True)
class Read(Operation):
    name: str
    value: str | None

    def apply(self, files: dict[str, str]) -> bool:
        return files.get(self.name) == self.value


@dataclass(frozen=True)
class Write(Operation):
    name: str
    value: str

    def apply(self, files: dict[str, str]) -> bool:
        files[self.name] = self.value
        return True


@dataclass(frozen=True)
class Rename(Operation):
    source: str
    target: str
    found: bool = True

    def apply(self, files: dict[str, str]) -> bool:
        if self.found != (self.source in files):
            return False
        if self.found:
            files[self.target] = files.pop(self.source)
        return True


def after(state: State, operation: Operation) -> State | None:
    files = dict(state)
    return frozenset(files.items()) if operation.apply(files) else None


def impasse(history: list[Operation]) -> list[Operation]:
    """For one key: nothing if some order explains it, or else the operations around where the best order ends."""
    known = sorted((each for each in history if each.ended != UNKNOWN), key=lambda each: each.began)
    unknown = [each for each in history if each.ended == UNKNOWN]
    # All known operations before `first` are placed, and so are those in `ahead` and the unknown ones in `spent`.
    stack: list[tuple[int, frozenset[int], State, frozenset[int]]] = [(0, frozenset(), frozenset(), frozenset())]
    seen: dict[tuple[int, frozenset[int], State], list[frozenset[int]]] = defaultdict(list)
    furthest = 0
    while stack:
        first, ahead, state, spent = stack.pop()
        while first in ahead:
            first, ahead = first + 1, ahead - {first}
        if first == len(known):
            return []
        # An unknown operation need never be placed, so having spent more of them opens no new way.
        if any(earlier <= spent for earlier in seen[first, ahead, state]):
            continue
        seen[first, ahead, state].append(spent)
        furthest = max(furthest, max(ahead, default=first))

        candidates, horizon = [], math.inf
        for index in range(first, len(known)):
            if known[index].began > horizon:
                break
            if index not in ahead:
                candidates.append(index)
                horizon = min(horizon, known[index].ended)
        for index, operation in enumerate(unknown):
            if index not in spent and operation.began <= horizon and (changed := after(state, operation)) is not None:
                stack.append((first, ahead, changed, spent | {index}))
        for index in reversed(candidates):
            if (changed := after(state, known[index])) is not None:
                stack.append((first, ahead | {index}, changed, spent))
    nearby = known[max(0, furthest - 10):furthest + 4]
    return [each for each in unknown if each.began <= nearby[-1].ended] + nearby


def violations(history: Iterable[Operation]) -> dict[str, list[Operation]]:
    """The keys whose histories are not linearizable, each with the operations to look at."""
    by_key = defaultdict(list)
    for operation in history:
        by_key[operation.key].append(operation)
    return {key: found for key, operations in by_key.items() if (found := impasse(operations))}
