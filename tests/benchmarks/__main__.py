import os
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks import peers, suite  # noqa: E402
from benchmarks.measure import Table  # noqa: E402

GROUPS = suite.GROUPS | {"peers": peers.compare}

if unknown := set(sys.argv[1:]) - set(GROUPS):
    sys.exit(f"unknown group {unknown.pop()}; choose from {', '.join(GROUPS)}")
for name in sys.argv[1:] or suite.GROUPS:
    print(f"\n## {name}\n", flush=True)
    GROUPS[name](Table())
