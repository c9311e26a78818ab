"""Runs generated problems in one long-lived process, to catch wrong values that depend on what ran before.

    python tests/soak.py --minutes 60 --seed 0    each answer against its oracle, and against its first value
    python tests/soak.py --only 1000042           one problem alone, by the number that a failure printed
    python tests/soak.py --against COMMIT ...     also: whatever those releases answer rightly must be right

With --against, every third problem has subclasses of the libraries' families, which the manual allows to
be refused. Such a problem is "beyond the manual", and fails only if a release does better.
A failure is saved in a folder of its own, and the run goes on. The exit status is 1 if there was any.
"""

import argparse
import collections
import contextlib
import gc
import gzip
import itertools
import pickle
import signal
import sys
import tempfile
import time
import traceback
from pathlib import Path

import jax
import numpy as np
from jax.extend import backend

sys.path.insert(0, str(Path(__file__).parent / "support"))
jax.config.update("jax_num_cpu_devices", 2)  # before the next import makes an array

from generated import Order, Suspect, Trial, Unusable, releases  # noqa: E402

PROBLEMS_PER_SEED = 1_000_000  # each --seed has a range of its own, and the first is left to the tests
SUSPECT_EVERY, ORDER_EVERY, UNPROMISED_EVERY = 15, 8, 3
REMEMBERED = 200  # earlier problems that may be run again
# A compiled program holds memory maps, of which Linux allows 65,530.
MOST_MAPS, MOST_BETWEEN_CLEARS = 15_000, 20
MOST_DUMPS = 20  # of the compiled programs, which take megabytes
COUNTED = [
    *("structures", "cases", "answers", "repeats", "recompiled", "unusable", "mismatches", "exceptions"),
    *("beyond the manual", "put to releases", "regressions"),
]


def make_trial(number):
    if number >= PROBLEMS_PER_SEED and number % SUSPECT_EVERY == SUSPECT_EVERY - 1:
        return Suspect(number)
    is_order = number >= PROBLEMS_PER_SEED and number % ORDER_EVERY == ORDER_EVERY - 1
    return Order(number) if is_order else Trial(number)


def count_maps():
    maps = Path("/proc/self/maps")
    return maps.read_bytes().count(b"\n") if maps.exists() else 0


def changed_cases(first, again):
    def is_same(a, b):
        pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
        return all(np.array_equal(x, y, equal_nan=True) for x, y in pairs)

    by_case = zip(zip(*first, strict=True), zip(*again, strict=True), strict=True)
    return [case for case, (a, b) in enumerate(by_case) if not is_same(a, b)]


def save_programs(path):
    """All that the process holds, as they were run: an eager call is many, and shares them with others."""
    with gzip.open(path, "wt", compresslevel=1) as file:
        for executable in backend.get_backend().live_executables():
            file.writelines(module.to_string() for module in executable.hlo_modules())


class Soak:
    def __init__(self, seed, out, released):
        """`released` has a folder with the package for each commit to compare with."""
        self.rng, self.out, self.released = np.random.default_rng(seed), out, released
        self.counts, self.failures = collections.Counter(), 0
        self.compiled = []  # (number, trial, first answers) since the caches were last cleared
        self.cleared = collections.deque(maxlen=REMEMBERED)  # (number, first answers) from before that

    def report(self):
        counts = ", ".join(f"{self.counts[name]} {name}" for name in COUNTED)
        print(f"JAX {jax.__version__}, {time.process_time() / 60:.1f} CPU minutes: {counts}", flush=True)

    def fail(self, number, trial, message, **answers):
        self.failures += 1
        folder = self.out / f"{number}-{self.failures}"
        folder.mkdir(parents=True, exist_ok=True)
        options = ["--only", str(number), *["--against"] * bool(self.released), *self.released]
        text = f"{getattr(trial, 'structure', None)!r}\n{message}\n"
        text += f"Alone: python tests/soak.py {' '.join(options)}\n"
        (folder / "report.txt").write_text(f"JAX {jax.__version__}\n{text}")
        (folder / "values.pickle").write_bytes(
            pickle.dumps({"inputs": getattr(trial, "cases", None), **answers})
        )
        if self.failures <= MOST_DUMPS:
            save_programs(folder / "programs.hlo.gz")
        print(f"FAILED {number}, saved in {folder}\n{text}", flush=True)

    def regressions(self, trial):
        """A line for each release that answers a case rightly which is wrong or refused now."""
        if not self.released or not isinstance(trial, Trial):
            return []
        missed = set(range(len(trial.cases))) - trial.right_cases()
        if not missed:  # then no release can do better
            return []
        lost = {commit: missed & releases.right_cases(x, trial) for commit, x in self.released.items()}
        self.counts.update({"put to releases": 1, "regressions": any(lost.values())})
        return [
            f"REGRESSION: {commit} answers the cases {sorted(x)} rightly" for commit, x in lost.items() if x
        ]

    def compare(self, number):
        """Runs a problem that goes beyond the manual, where only a regression is a failure."""
        with contextlib.suppress(Unusable):
            trial = Trial(number, is_promised=False)
            self.counts.update(["beyond the manual"])
            if lines := self.regressions(trial):
                try:
                    lines += [f"case {x.case} {x.message}" for x in trial.judge(trial.run())]
                except Exception:
                    lines.append(traceback.format_exc())
                self.fail(number, trial, "\n".join(lines))

    def attempt(self, number, trial=None, first=None):
        """Runs a problem, and compares it with its first answers if it has any, or else with its oracle."""
        try:
            trial = trial or make_trial(number)
            answers = trial.run()
            if first is None:
                self.counts.update(structures=1, cases=len(trial.cases), answers=sum(map(len, answers)))
                faults = [f"case {x.case} {x.message}" for x in trial.judge(answers)]
                self.compiled.append((number, trial, answers))
            else:
                self.counts.update(repeats=len(trial.cases))
                faults = [
                    f"case {case} differs from its first value" for case in changed_cases(first, answers)
                ]
        except Unusable:
            self.counts.update(unusable=1)
        except Exception:
            self.counts.update(exceptions=1)
            self.fail(number, trial, "\n".join([traceback.format_exc(), *self.regressions(trial)]))
        else:
            if faults:
                self.counts.update(mismatches=len(faults))
                faults += self.regressions(trial)
                self.fail(number, trial, "\n".join(faults), answers=answers, first=first)

    def step(self, number):
        """A new problem, then an old one: by its compiled program, and at times compiled afresh."""
        is_promised = not self.released or number % UNPROMISED_EVERY
        (self.attempt if is_promised else self.compare)(number)
        if self.compiled:
            self.attempt(*self.compiled[self.rng.integers(len(self.compiled))])
        if len(self.compiled) >= MOST_BETWEEN_CLEARS or count_maps() > MOST_MAPS:
            self.cleared.extend((number, answers) for number, _, answers in self.compiled)
            self.compiled.clear()
            jax.clear_caches()
            gc.collect()
            self.report()
        if self.cleared and self.rng.random() < 0.1:
            number, first = self.cleared[self.rng.integers(len(self.cleared))]
            self.counts.update(recompiled=1)
            self.attempt(number, first=first)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--minutes", type=float, default=60)
    parser.add_argument("--seed", type=int, default=0, help="different seeds share no problem")
    parser.add_argument("--out", type=Path, default=Path("soak-failures"), help="where failures are saved")
    parser.add_argument(
        "--only", type=int, nargs="+", metavar="NUMBER", help="run these problems, and no others"
    )
    parser.add_argument("--against", nargs="+", default=[], metavar="COMMIT", help="releases to compare with")
    options = parser.parse_args()

    # Neither changes a program. Tracing makes many objects, and each would keep a copy of the stack.
    gc.set_threshold(200_000, 20, 50)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    unpacked = tempfile.TemporaryDirectory()
    released = {commit: Path(unpacked.name, str(i)) for i, commit in enumerate(options.against)}
    for commit, folder in released.items():
        releases.unpack(commit, folder)
    soak, end = Soak(options.seed, options.out, released), time.monotonic() + 60 * options.minutes
    start = (options.seed + 1) * PROBLEMS_PER_SEED
    numbers = options.only or range(start, start + PROBLEMS_PER_SEED)
    try:
        for number in itertools.takewhile(lambda _: time.monotonic() < end, numbers):
            soak.step(number)
    except KeyboardInterrupt:
        print("Stopped early.")
    unpacked.cleanup()
    soak.report()
    return int(soak.failures > 0)


if __name__ == "__main__":
    sys.exit(main())
