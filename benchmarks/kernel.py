"""The kernel's speed and memory through the Python API, at k = 1024, on each processor path.

Every time is the least of several runs, and includes making the sketch and reading its registers.
A batch is repeated when its guess at y* fails, which depends on the seed, and so does the work of
ProbMinHash and BagMinHash. So those times are the mean over many seeds.
"""

import importlib
import statistics
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse

from benchmarks import baselines
from gmstream.sketch import Sketch, kernel, sketch_rows
from gmstream.sketch.maps import KeyLookup, SketchMap
from gmstream.sketch.texts import Texts

K = 1024
MILLION = 10**6
PATHS = kernel.available_paths()[::-1]
rng = np.random.default_rng(0)


def seconds(work, runs):
    def once():
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return min(once() for _ in range(runs))


def mean_seconds(work, cases, runs):
    # Runs are the outer loop, so that a busy moment cannot spoil every run of one case.
    rounds = [[seconds(partial(work, case), 1) for case in cases] for _ in range(runs)]
    return statistics.mean(np.min(rounds, axis=0))


def show(title, heads, rows):
    print(f"\n### {title}\n")
    for row in [heads, ["---"] * len(heads), *rows]:
        print("|", " | ".join(row), "|", flush=True)


def number(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def on_each_path(measure):
    times = []
    for path in PATHS:
        kernel.use_path(path)
        times.append(measure())
    kernel.use_path(kernel.DEFAULT_PATH)
    return times


# Ours, in nanoseconds per event


def update_times(ids, weights, *, seeds, runs, full=False):
    def build(start):
        sketch = start.copy() if full else Sketch(K, start.seed)
        sketch.update(ids, weights)
        sketch.registers()

    starts = [Sketch(K, seed) for seed in range(seeds)]
    for start in starts if full else ():
        start.update(np.arange(MILLION, MILLION + 5 * K))

    return on_each_path(lambda: mean_seconds(build, starts, runs) / len(ids) * 1e9)


def add_times(ids):
    def build():
        sketch = Sketch(K)
        for id in ids:
            sketch.add(id)

    return on_each_path(lambda: seconds(build, 7) / len(ids) * 1e9)


# The peers, in nanoseconds per event


def direct_time(ids, weights):
    """The direct method's best rate on any thousand of the events: its cost per id is constant."""
    parts = len(ids) // 1000
    slices = zip(np.split(ids, parts), np.split(weights, parts), strict=True)
    return (
        min(seconds(partial(baselines.registers, "direct", *each, K, 0), 1) for each in slices)
        * 1e6
    )


def fastest(variants, ids, weights, seeds, runs):
    """The name and time of the variant that a short trial finds fastest."""

    def time_of(variant, seeds, runs):
        build = partial(baselines.registers, variant, ids, weights, K)
        return mean_seconds(build, range(seeds), runs) / len(ids) * 1e9

    best = min(variants, key=lambda variant: time_of(variant, 4, 3))
    return best, time_of(best, seeds, runs)


def theta_time(datasketches, ids):
    def build():
        sketch = datasketches.update_theta_sketch(10)
        for id in ids:
            sketch.update(id)

    return seconds(build, 7) / len(ids) * 1e9


def fast_exp_time(package, texts, weights):
    def build():
        package.FastExpSketch(K, range(1, K + 1)).add_many(texts, weights)

    return seconds(build, 3) / len(texts) * 1e9


def min_hash_time(datasketch, matrix):
    """The faster of its two ways, without the cost of making its tables."""
    generator = datasketch.WeightedMinHashGenerator(matrix.shape[1], K)
    rows = sparse.csr_matrix(matrix[:2])
    dense = rows.toarray()
    together = seconds(lambda: generator.minhash_many(rows), 2)
    apart = seconds(lambda: [generator.minhash(row) for row in dense], 3)
    return min(together, apart) / rows.nnz * 1e9


def peer_time(module, measure, *workload):
    try:
        return measure(importlib.import_module(module), *workload)
    except ModuleNotFoundError:
        return None


# The tables


def compared(work, peer, theirs, ours):
    if theirs is None:
        return [work, peer, "not installed", *map(number, ours)]
    cells = [f"{number(each)} ({number(theirs / each)} x)" for each in ours]
    return [work, peer, number(theirs), *cells]


def sparse_matrix(rows=400, non_zeros=10**4):
    """Half of each row is zero. A wider matrix would slow the peer, but not us."""
    columns = [np.sort(rng.choice(2 * non_zeros, non_zeros, replace=False)) for _ in range(rows)]
    starts = np.arange(rows + 1) * non_zeros
    return sparse.csr_array((rng.random(rows * non_zeros), np.concatenate(columns), starts))


def integer_rows(ids, weights):
    direct = direct_time(ids, weights)
    for power, seeds, runs in (3, 100, 30), (4, 100, 15), (6, 20, 8):
        events = ids[: 10**power], weights[: 10**power]
        ours = update_times(*events, seeds=seeds, runs=runs)
        yield compared(f"10^{power} integer ids", "direct method", direct, ours)
        yield compared("the same", *fastest(baselines.PROBMINHASH, *events, seeds, runs), ours)
        yield compared("the same", *fastest(baselines.BAGMINHASH, *events, 4, 3), ours)
    reading = seconds(lambda: (ids.max(), weights.max()), 300) * 1e3
    cells = [f"{number(each / reading)} x as long" for each in ours]
    yield ["the same", "reading both arrays", number(reading), *cells]

    heavy, rising = rng.integers(0, 10, MILLION), np.arange(1.0, MILLION + 1)
    for work, *events in [
        ("10^6 repeats of 10 heavy ids", heavy, np.full(MILLION, 1e4)),
        ("10^6 ids, weights rising", ids, rising),
        ("10^6 repeats of 10 ids, weights rising", heavy, rising),
    ]:
        ours, theirs = update_times(*events, seeds=4, runs=4, full=True), direct_time(*events)
        yield compared(f"{work}, into a full sketch", "direct method", theirs, ours)


def string_rows(weights):
    texts = [f"user-{id}" for id in rng.integers(0, 10**12, MILLION)]
    theirs = peer_time("datasketches", theta_time, texts)
    ours = update_times(texts, None, seeds=2, runs=7)
    yield compared("10^6 strings in a list", "`datasketches` Theta", theirs, ours)

    theirs = peer_time("weighted_cardinality_estimation", fast_exp_time, texts, weights)
    ours = update_times(texts, weights, seeds=2, runs=7)
    yield compared("the same, with a list of weights", "FastExpSketch", theirs, ours)


def loop_rows():
    for power in 4, 6:
        integers = rng.integers(0, 10**12, 10**power).tolist()
        for kind, ids in ("integers", integers), ("strings", [f"user-{id}" for id in integers]):
            theirs, work = peer_time("datasketches", theta_time, ids), f"10^{power} {kind}"
            yield compared(
                f"`add` in a loop, {work}", "`datasketches` Theta", theirs, add_times(ids)
            )


def matrix_rows(matrix):
    def rate(threads):
        return seconds(lambda: sketch_rows(matrix, K, threads=threads), 7) / matrix.nnz * 1e9

    one, two = on_each_path(partial(rate, 1)), on_each_path(partial(rate, 2))
    theirs = peer_time("datasketch", min_hash_time, matrix)
    yield compared("rows of 10^4 non-zeros", "`datasketch` WeightedMinHash", theirs, one)
    gains = [f"{number(b)} ({a / b:.2f} x)" for a, b in zip(one, two, strict=True)]
    yield ["the same on two threads", "one thread", "", *gains]


def small_sketch_rows(count=10_000):
    """What a worker does with its many small sketches."""

    def filled(sketch_count, size):
        sketches = [Sketch(K) for _ in range(sketch_count)]
        for sketch in sketches:
            sketch.update(rng.integers(0, 2**63, size))
        return sketches

    def in_a_pane(sketches):
        index = np.arange(len(sketches))
        entries, _ = KeyLookup(
            [SketchMap(K, 0)], np.zeros_like(index), Texts.of(list(map(str, index))), index
        ).find_or_create()
        entries.merge_serialised(Texts.of([sketch.to_bytes() for sketch in sketches]))
        return entries

    def fold_time(sketch_count, size):
        def once():
            entries = in_a_pane(filled(sketch_count, size))
            groups = rng.permutation(count) % sketch_count
            ids, weights = rng.integers(0, 2**64, (4, count), np.uint64), np.ones(count)
            folds = [partial(entries.fold, groups, row, weights) for row in ids]
            return statistics.mean(seconds(fold, 1) for fold in folds)

        return min(once() for _ in range(4))

    small, full = filled(count, 10), filled(1, 100 * K)[0]
    pane = in_a_pane(small)
    stored, first = pane.serialise(), np.zeros(count, np.intp)

    def unite(entries):
        entries.unite(first, 1, K, 0, 2**62)

    times = {
        "make and free an empty sketch": seconds(lambda: [Sketch() for _ in small], 9),
        "fold an event: 10,000 sketches of 10 ids": fold_time(count, 10),
        "fold an event: 10,000 sketches of 1,000 ids": fold_time(count, 1000),
        "fold an event: 100 sketches of 10 ids": fold_time(100, 10),
        "fold an event: 100 sketches of 10,000 ids": fold_time(100, 10_000),
        "serialise a sketch of 10 ids, among many": seconds(pane.serialise, 9),
        "`from_bytes`, 10 ids": seconds(lambda: list(map(Sketch.from_bytes, stored)), 9),
        "union, per sketch of 10 ids": seconds(partial(unite, pane), 9),
        "union, per full sketch": seconds(partial(unite, in_a_pane([full])[first]), 9),
    }
    return [[work, number(taken / count * 1e9)] for work, taken in times.items()]


def resident_bytes():
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmRSS:")[1].split()[0]) * 1024


def memory_rows():
    """Sketches that grew an id at a time."""
    before = resident_bytes() if sys.platform == "linux" else None
    sketches = [Sketch(K) for _ in range(MILLION)]
    groups, weights = np.arange(10_000), np.ones(10_000)
    for id in range(10):
        for start in range(0, MILLION, 10_000):
            structs = [sketch._struct for sketch in sketches[start : start + 10_000]]
            kernel.fold(structs, groups, np.full(10_000, id, "u8"), weights)
    yield ["10 ids, by `sys.getsizeof`", number(sys.getsizeof(sketches[0]))]
    if before is not None:
        resident = (resident_bytes() - before) / MILLION
        yield ["10 ids, resident memory of a million", number(resident)]
    sketches[0].update(range(10 * K))
    yield ["full, by `sys.getsizeof`", number(sys.getsizeof(sketches[0]))]


def main():
    # First, while the process has no freed memory to reuse.
    show("Memory", ["sketch", "bytes"], list(memory_rows()))
    ids, weights = rng.integers(0, 2**63, MILLION), rng.random(MILLION)
    show(
        "Nanoseconds per event, and how many times faster that is than the peer",
        ["work", "peer", "peer's time", *PATHS],
        [
            *integer_rows(ids, weights),
            *string_rows(weights.tolist()),
            *loop_rows(),
            *matrix_rows(sparse_matrix()),
        ],
    )
    show(f"Small operations ({kernel.current_path()})", ["work", "ns"], small_sketch_rows())


if __name__ == "__main__":
    main()
