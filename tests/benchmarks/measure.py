"""Timing, the two yardsticks, and the table that is printed."""

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import cached_property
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
    @cached_property
    def yardstick(self):
        risk, *rows = papers_lp()
        seconds = timed(lambda: optimize.linprog(-risk, *rows), 7)
        print(f"Yardstick {seconds:.3f} s on {os.cpu_count()} cores.\n")
        print("| benchmark | seconds | ratio | target | MB |\n| --- | ---: | ---: | ---: | ---: |")
        return seconds

    def row(self, name, cost, target="", unit=None):
        ratio = cost.seconds / (unit or self.yardstick)
        self.line(name + " (not closed)" * (not cost.closed), cost, f"{ratio:.1f}", target)

    def line(self, name, cost, ratio, target=""):
        assert self.yardstick
        memory = f"{cost.megabytes:.0f}" if cost.megabytes else ""
        print(f"| {name} | {cost.seconds:.2f} | {ratio} | {target} | {memory} |", flush=True)

    def spread(self, name, paths, measure, targets=("", "")):
        """The median and the slowest of several specs."""
        assert self.yardstick
        costs = {path.stem: measure(path) for path in paths}
        slowest = max(costs, key=costs.get)
        self.row(f"{name}, median", Cost(median(cost.seconds for cost in costs.values())), targets[0])
        worst = Cost(
            costs[slowest].seconds, max(c.megabytes for c in costs.values()), all(c.closed for c in costs.values())
        )
        self.row(f"{name}, slowest (`{slowest}`)", worst, targets[1])
