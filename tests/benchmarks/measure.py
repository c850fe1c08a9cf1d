"""Timing, the two yardsticks, and the table that is printed."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats
from support import GMX

import gmx

# A child inherits its parent's peak memory, so the command is started from a small process.
LAUNCHER = """
import os, subprocess, sys, time
started = time.perf_counter()
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
print(time.perf_counter() - started, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3), status >> 8)
"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float = 0.0
    closed: bool = True


def timed(action, repeats=3):
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        action()
        times.append(time.perf_counter() - started)
    return median(times)


def in_process(spec, repeats=3):
    """Reading and solving, after a first run has made the imports."""
    closed = gmx.solve(spec).status == "solved"
    return Cost(timed(lambda: gmx.solve(spec), repeats), closed=closed)


def command(*arguments, repeats=3):
    runs = [
        subprocess.run([sys.executable, "-c", LAUNCHER, *GMX, *map(str, arguments)], stdout=subprocess.PIPE).stdout
        for _ in range(repeats)
    ]
    seconds, megabytes, statuses = zip(*(map(float, run.split()) for run in runs))
    return Cost(median(seconds), max(megabytes), set(statuses) <= {0, 3})


def as_process(spec, *options, repeats=3):
    """The whole command, from starting Python to the last byte of JSON."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "spec.yaml" if isinstance(spec, dict) else spec
        if isinstance(spec, dict):
            path.write_text(json.dumps(spec))
        return command("solve", path, "--json", "-q", *options, repeats=repeats)


def papers_lp():
    """The inner LP of Noubiap and Seidel's Table 1, row 4, on the 140 x 140 grid of their section 8.1.2."""
    levels = np.arange(1, 141) / 141
    slopes = stats.lognorm(np.sqrt(np.log(1.5)), scale=1.5**-0.5).ppf(levels)
    beta, quantile = (axis.ravel() for axis in np.meshgrid(slopes, levels))
    mu = -special.logit(quantile) / beta
    z = beta[:, None] * (1.172 * np.array([-1.5, -0.5, 0.5, 1.5]) - mu[:, None])
    w = np.array([4, 3, 3, 4]) / 14 * special.expit(z) * special.expit(-z)
    risk = -(w.sum(axis=1) * (w * z * z).sum(axis=1) - (w * z).sum(axis=1) ** 2)
    return risk, np.array([mu**2, beta**2]), [0.5, 1.5], np.array([np.ones(len(mu)), mu, beta]), [1, 0, 1]


def variance_pass(count, size):
    rng = np.random.default_rng(0)
    features, inverse = rng.random((count, size)), rng.random((size, size))
    return timed(lambda: np.einsum("ij,ij->i", features @ inverse, features), 7)


class Table:
    """A machine's speed drifts, so the yardstick is timed again after each measurement."""

    def __init__(self):
        risk, *rows = papers_lp()
        self._solve, self._has_header = lambda: optimize.linprog(-risk, *rows), False

    def in_yardsticks(self, cost):
        return cost.seconds / timed(self._solve)

    def row(self, name, cost, target="", ratio=None):
        if not self._has_header:
            print(f"The yardstick takes {timed(self._solve):.2f} s, on {os.cpu_count()} cores.\n")
            print("| benchmark | seconds | ratio | target | MB |\n| --- | ---: | ---: | ---: | ---: |")
            self._has_header = True
        ratio = self.in_yardsticks(cost) if ratio is None else ratio
        cells = [
            name + " (not closed)" * (not cost.closed),
            f"{cost.seconds:.2f}",
            ratio if isinstance(ratio, str) else f"{ratio:.1f}",
        ]
        print(
            "|", " | ".join([*cells, str(target), f"{cost.megabytes:.0f}" if cost.megabytes else ""]), "|", flush=True
        )

    def spread(self, name, paths, measure, targets=("", "")):
        """The median and the slowest of several specs."""
        runs = sorted((self.in_yardsticks(cost := measure(path)), cost, path.stem) for path in paths)
        ratios, costs, names = zip(*runs)
        self.row(f"{name}, median", Cost(median(cost.seconds for cost in costs)), targets[0], median(ratios))
        worst = Cost(costs[-1].seconds, max(cost.megabytes for cost in costs), all(cost.closed for cost in costs))
        self.row(f"{name}, slowest (`{names[-1]}`)", worst, targets[1], ratios[-1])
