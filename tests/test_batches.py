import csv
import io
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support import CANTELLI, GMX, SPECS, process

SWEEP = CANTELLI.replace(">= 2", ">= k") + "let: {k: 1}\nsweep:\n  let.k: [1, 2, 3]\n  moments.Var(x): [1, 4]\n"
BOUNDS = ["1/2", "4/5", "1/5", "1/2", "1/10", "4/13"]
FROM_DATA = CANTELLI.replace("  E(x): 0\n  Var(x): 1\n", "  like: {data: x.csv, order: 2}\n")
LONG = (SPECS / "dose-design" / "rectangle.yaml").read_text().split("expect")[0]
LONG += "sweep:\n  theta.beta.1: {from: 2, to: 3, points: 24}\n"


def write(**specs):
    for name, text in specs.items():
        Path(f"{name}.yaml").write_text(text)


def test_a_sweep_multiplies_in_order(command):
    write(a=SWEEP)
    results = command("solve", "a.yaml", "--json").lines
    assert [result["max"]["exact"] for result in results] == BOUNDS
    assert results[1]["sweep"] == {"let.k": 1, "moments.Var(x)": 4} and "sweep" not in results[1]["spec"]
    rows = list(csv.DictReader(io.StringIO(command("solve", "a.yaml", "--csv").out)))
    assert [(row["let.k"], row["max.exact"]) for row in rows] == list(zip("112233", BOUNDS))
    assert command("solve", "a.yaml").out.count("solved") == 6


def test_a_value_that_is_set_is_no_longer_swept(command):
    write(a=SWEEP)
    assert [r["max"]["exact"] for r in command("solve", "a.yaml", "--set", "let.k=3", "--json").lines] == BOUNDS[4:]


def test_a_span_is_exact(command):
    write(a=CANTELLI + "sweep:\n  moments.E(x): {from: 0, to: 1, points: 4}\n")
    assert [r["max"]["exact"] for r in command("solve", "a.yaml", "--json").lines] == ["1/5", "9/34", "9/25", "1/2"]


def test_one_bad_spec_stops_no_other_and_the_worst_outcome_is_the_exit_code(command):
    write(a=CANTELLI, b="problem: nonsense", c=CANTELLI + "where: [x >= 1]", d=CANTELLI)
    outcome = command("solve", ".", "--json")
    assert outcome.code == 2 and outcome.err.startswith("b.yaml:1:10:")
    assert [result["status"] for result in outcome.lines] == ["solved", "infeasible", "solved"]
    assert command("solve", "a.yaml", "c.yaml").code == 3
    assert (
        command("solve", SPECS / "decision" / "order-quantity.yaml", "c.yaml", "--set", "solver.max_levels=1").code == 4
    )


def test_one_bad_point_stops_no_other(command):
    write(a=CANTELLI + "sweep:\n  moments.Var(x): [nan, 1]\n")
    outcome = command("solve", "a.yaml", "--json")
    assert outcome.code == 2 and [result["max"]["exact"] for result in outcome.lines] == ["1/5"]


def test_processes_give_the_same_results_in_the_same_order(tmp_path):
    (tmp_path / "a.yaml").write_text(SWEEP)
    outcome = process("solve", SPECS / "dose-design" / "rectangle.yaml", "a.yaml", "--json", "--jobs", 2, cwd=tmp_path)
    assert outcome.lines[0]["solution"]["n_doses"] == 3
    assert outcome.code == 0 and [result["max"]["exact"] for result in outcome.lines[1:]] == BOUNDS


def test_a_rerun_skips_what_is_unchanged(command):
    write(a=CANTELLI, b=FROM_DATA, c=SWEEP)
    Path("x.csv").write_text("x\n-1\n1\n")
    assert "skipped" not in command("solve", ".", "-o", "results").err and len(os.listdir("results")) == 8
    assert "8 unchanged" in command("solve", ".", "-o", "results").err
    Path("x.csv").write_text("x\n-2\n2\n")
    write(a=CANTELLI + "# only a comment\n")
    Path("results/c.0001.json").write_text('{"format": 1, "cut sh')
    outcome = command("solve", ".", "-o", "results", "--json")
    assert "6 unchanged" in outcome.err
    assert [result["max"]["exact"] for result in outcome.lines] == ["1/5", "1/2", *BOUNDS]


def test_specs_of_one_name_keep_separate_results(command):
    for folder in "ab":
        os.makedirs(f"in/{folder}")
        write(**{f"in/{folder}/spec": CANTELLI})
    assert command("solve", "in", "-o", "results").code == 0 and len(os.listdir("results")) == 2


def started(folder, *options):
    (folder / "long.yaml").write_text(LONG)
    arguments = [*GMX, "solve", "long.yaml", "--json", *map(str, options)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(arguments, cwd=folder, text=True, start_new_session=True, **pipes)


@pytest.mark.parametrize("jobs", [1, 2])
def test_ctrl_c_loses_nothing(tmp_path, jobs):
    with started(tmp_path, "-o", "results", "--jobs", jobs) as running:
        first = json.loads(running.stdout.readline())
        os.killpg(running.pid, signal.SIGINT)
        assert "Traceback" not in running.communicate(timeout=100)[1] and running.returncode == 130
    again = process("solve", "long.yaml", "--json", "-o", "results", cwd=tmp_path)
    assert again.code == 0 and len(again.lines) == 24 and again.lines[0] == first


def test_a_closed_pipe_loses_no_earlier_result(tmp_path):
    with started(tmp_path, "-o", "all.jsonl") as running:
        first = running.stdout.readline()
        running.stdout.close()
        assert "Traceback" not in running.stderr.read()
    assert (tmp_path / "all.jsonl").read_text().startswith(first)


@pytest.fixture
def cluster(tmp_path):
    """A scheduler and two workers on loopback. The workers' folder holds none of the specs."""
    from distributed import Client, LocalCluster

    (tmp_path / "elsewhere").mkdir()
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp", "processes": False}
    with LocalCluster(n_workers=0, **options) as scheduler, Client(scheduler) as client:
        arguments = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler.scheduler_address]
        arguments += ["--nthreads=1", "--no-nanny", "--no-dashboard", "--host=127.0.0.1"]
        workers = [subprocess.Popen(arguments, cwd=tmp_path / "elsewhere", stderr=subprocess.DEVNULL) for _ in "ab"]
        try:
            client.wait_for_workers(2, timeout=100)
            yield scheduler.scheduler_address, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def test_a_cluster_needs_no_shared_files_and_survives_a_killed_worker(tmp_path, cluster):
    address, workers = cluster
    (tmp_path / "b.yaml").write_text(FROM_DATA)
    (tmp_path / "x.csv").write_text("x\n-1\n1\n")
    with started(tmp_path, "b.yaml", "--cluster", address) as running:
        lines = [running.stdout.readline() for _ in range(3)]
        workers[0].kill()
        results = [json.loads(line) for line in lines + running.stdout.readlines()]
    assert running.returncode == 0 and results[-1]["max"]["exact"] == "1/5"
    here = process("solve", "long.yaml", "--json", cwd=tmp_path).lines
    assert [result["value"] for result in results[:-1]] == [result["value"] for result in here]
