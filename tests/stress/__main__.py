"""Count wrong brackets and runs that do not close: python -m stress [--seeds N] [--prove] [--respell] [GENERATOR...]"""

import argparse
import os
import sys
import time
import traceback
from collections import Counter
from multiprocessing import Pool

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from stress.judge import judge  # noqa: E402
from stress.known import GENERATORS  # noqa: E402


def timed(job):
    started = time.perf_counter()
    try:
        outcome = judge(*job)
    except Exception:
        outcome = "crashed", traceback.format_exc(limit=-2)
    return job, *outcome, time.perf_counter() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(GENERATORS))
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--prove", action="store_true", help="also try to prove each result, for five seconds")
    parser.add_argument("--respell", action="store_true", help="write each problem in another way")
    parser.add_argument("--verbose", action="store_true", help="say why each undecided proof is so")
    options, total = parser.parse_args(), Counter()
    with Pool() as pool:
        for name in options.names:
            counts, times = Counter(), []
            seeds = range(options.first, options.first + options.seeds)
            jobs = [(name, seed, options.prove, options.respell) for seed in seeds]
            for (_, seed, *_), outcome, why, seconds in pool.imap(timed, jobs):
                counts.update([outcome] + ["proved"] * why.startswith("proved"))
                times.append((seconds, seed))
                if outcome != "right" or (options.verbose and why.startswith("undecided")):
                    print(f"  {name} {seed} {outcome}: {why}", flush=True)
            print(
                f"{name}: {dict(counts)}, median {sorted(times)[len(times) // 2][0]:.2f} s,",
                f"slowest {max(times)[0]:.1f} s (seed {max(times)[1]})",
                flush=True,
            )
            total += counts
    print(f"{total['right']} right, {total['open']} did not close, {total['wrong']} wrong, {total['crashed']} crashed")
    return bool(total["wrong"] or total["crashed"])


if __name__ == "__main__":
    sys.exit(main())
