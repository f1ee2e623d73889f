"""The differential campaign: many small instances, each checked by `judge`.

python -m experiments.campaign --count 5000
"""

import argparse
import collections
import concurrent.futures
import multiprocessing
import sys

import numpy as np
from tqdm import tqdm

from experiments.instances import KINDS
from experiments.judge import Verdict, judge


def check(kind: str, seed: int, rescaled: bool) -> Verdict:
    return judge(KINDS[kind](seed), np.random.default_rng([seed, 4]) if rescaled else None)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--count", type=int, default=5000, help="instances in all")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--kinds", nargs="+", choices=list(KINDS), default=[*KINDS, "degenerate"])
    parser.add_argument("--rescaled", type=float, default=0.4, help="the share restated in other units")
    parser.add_argument("--verbose", action="store_true", help="also list where SCIP has no matching proof")
    arguments = parser.parse_args()

    tally: collections.Counter[tuple[str, ...]] = collections.Counter()
    rng = np.random.default_rng(arguments.first_seed)
    cases = [
        (str(rng.choice(arguments.kinds)), seed, rng.random() < arguments.rescaled)
        for seed in range(arguments.first_seed, arguments.first_seed + arguments.count)
    ]
    pool = concurrent.futures.ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))
    verdicts = pool.map(check, *zip(*cases, strict=True), chunksize=10)
    for (kind, seed, rescaled), (status, finding, detail) in zip(
        tqdm(cases, disable=None), verdicts, strict=True
    ):
        tally[kind, status, finding] += 1
        if finding in ("wrong", "undecided") or (arguments.verbose and finding == "checked" and detail):
            tqdm.write(f"{kind} {seed}{' rescaled' * rescaled}: {status}, {finding}. {detail}")
    for key, count in sorted(tally.items()):
        print(f"{count:6}  {' '.join(f'{word:12}' for word in key)}")
    return int(any(finding == "wrong" for *_, finding in tally))


if __name__ == "__main__":
    sys.exit(main())
