"""What `gain_margin = 1.5` adds to the cost of refined gains, on public plants.

Run it with `python benchmarks/gain_margin.py`. It needs the folder that PUBLIC_DATA names. Each
plant has unit weights and sits on a six-cycle, at a step of 0.01 s.
"""

import json
import logging
import os
import statistics
from pathlib import Path

from h2sync import api

MARGIN = 1.5


def designed(path, **options):
    model = json.loads(path.read_text(encoding="utf-8"))
    plant = {key: model[key] for key in ("A", "B", "C1")}
    graph = {"family": "cycle", "size": 6}
    found = api.design({"plant": plant, "graph": graph, "run": {"step": 0.01}, "design": options})
    found.require()
    return found


def main():
    logging.getLogger("h2sync").setLevel(logging.ERROR)
    added = []
    print("| Plant | Refined cost | Added by the margin |\n|---|---|---|")
    for path in sorted(Path(os.environ["PUBLIC_DATA"], "plants").glob("*.json")):
        plain = designed(path, method="refine").sampled_cost
        added.append(designed(path, gain_margin=MARGIN).sampled_cost / plain - 1)
        print(f"| {path.stem} | {plain:.6g} | {added[-1]:.2%} |", flush=True)
    print(f"Median {statistics.median(added):.2%}, most {max(added):.2%}")


if __name__ == "__main__":
    main()
