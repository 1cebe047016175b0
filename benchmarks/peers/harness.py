"""How two sides are timed, checked against each other and reported."""

import gc
import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple


class Disagreement(Exception):
    """The answers differ, or ours is worse, so a ratio of times would mean nothing."""


class Unavailable(Exception):
    """The row needs something that this machine lacks."""


def require(holds: bool, finding: str) -> str:
    if not holds:
        raise Disagreement(finding)
    return finding


class Stopwatch:
    """Adds up the time spent inside its `with` blocks, by all of this process's threads."""

    def __init__(self) -> None:
        self.cpu = self.wall = 0.0

    def __enter__(self) -> None:
        self._began = time.process_time(), time.perf_counter()

    def __exit__(self, *_: object) -> None:
        self.cpu += time.process_time() - self._began[0]
        self.wall += time.perf_counter() - self._began[1]


Side = Callable[[Stopwatch], Any]


class Trial(NamedTuple):
    cpu: float
    wall: float
    megabytes: float
    answer: Any


def megabytes(usage: resource.struct_rusage) -> float:
    return usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


_forked_side: list[Side] = []  # A closure cannot be sent to a process, but a fork inherits it.


def _run_forked() -> Trial:
    gc.freeze()  # The benchmark's own objects are no side's garbage to scan.
    watch = Stopwatch()
    answer = _forked_side[-1](watch)
    return Trial(watch.cpu, watch.wall, megabytes(resource.getrusage(resource.RUSAGE_SELF)), answer)


def trial(side: Side) -> Trial:
    """Run a side in a fork, so that it always starts from the same state and has its own peak."""
    _forked_side.append(side)
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            return pool.submit(_run_forked).result()
    finally:
        _forked_side.pop()


def in_turns(*sides: Side, rounds: int) -> list[list[Trial]]:
    """Each side's trials. They alternate, so that a busy spell slows them alike."""
    taken = [[trial(side) for side in sides] for _ in range(rounds)]
    return [list(trials) for trials in zip(*taken, strict=True)]


class Costs(NamedTuple):
    """One side's seconds for a unit of work in each round, and its peak resident memory."""

    seconds: Sequence[float]
    megabytes: float

    @classmethod
    def of(cls, trials: Sequence[Trial], units: float = 1) -> "Costs":
        return cls([each.cpu / units for each in trials], max(each.megabytes for each in trials))

    def __str__(self) -> str:
        middle = statistics.median(self.seconds)
        scale, unit = (1, "s") if middle >= 1 else (1e3, "ms") if middle >= 1e-3 else (1e6, "µs")
        memory = f", {self.megabytes:,.0f} MB" if self.megabytes else ""
        return f"{middle * scale:.3g} {unit}{memory}"


class Comparison(NamedTuple):
    """With `at_most` or `is_cost`, the ratio is our cost over the peer's, and else our speed-up."""

    work: str
    ours: Costs
    peer: Costs
    finding: str
    at_least: float | None = None
    at_most: float | None = None
    most_megabytes: float | None = None
    is_cost: bool = False

    def ratios(self) -> list[float]:
        """Round by round. A peer that ran once stands beside each of our rounds."""
        ours, peer = self.ours.seconds, self.peer.seconds
        pairs = zip(ours, list(peer) * len(ours) if len(peer) == 1 else peer, strict=True)
        is_cost = self.is_cost or self.at_most
        return [mine / theirs if is_cost else theirs / mine for mine, theirs in pairs]

    def verdict(self) -> str:
        ratio = statistics.median(self.ratios())
        if self.at_most:
            target, is_met = f"≤ {self.at_most:g}×", ratio <= self.at_most
        elif self.at_least:
            target, is_met = f"≥ {self.at_least:g}×", ratio >= self.at_least
        else:
            return "none"
        if self.most_megabytes:
            target += f", {self.most_megabytes:,.0f} MB"
            is_met &= self.ours.megabytes < self.most_megabytes
        return f"{target}: {'met' if is_met else 'MISSED'}"

    def __str__(self) -> str:
        ratios = self.ratios()
        spread = f"{min(ratios):.3g} to {max(ratios):.3g}" if len(ratios) > 1 else "one run"
        return (
            f"{self.work}\n  ratio {statistics.median(ratios):.3g}× ({spread}); "
            f"target {self.verdict()}\n  ours {self.ours}; beside {self.peer}\n  {self.finding}"
        )
