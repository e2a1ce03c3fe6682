"""Sketches and arrays that several threads use at once."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from gmstream.errors import InputError
from gmstream.sketch import Sketch, kernel
from tests.sketch.states import new_entries, sketch_of, union_of


def together(*jobs):
    barrier = threading.Barrier(len(jobs))

    def run(job):
        barrier.wait()
        job()

    with ThreadPoolExecutor(len(jobs)) as pool:
        list(pool.map(run, jobs))


def test_writers_lose_nothing_and_readers_see_whole_sketches():
    ids = np.arange(40_000, dtype=np.uint64)
    shared = Sketch(16_384)

    def by_update():
        for part in np.split(ids[:20_000], 400):
            shared.update(part)

    def by_fold():
        for part in np.split(ids[20_000:], 400):
            kernel.fold([shared._struct], np.zeros(50, np.intp), part, np.ones(50))

    def read():
        for _ in range(100):
            for seen in Sketch.from_bytes(shared.to_bytes()), union_of([shared], 16_384, 0):
                assert not seen.exact or seen.cardinality().value % 50 == 0

    together(by_update, by_fold, read)
    assert shared == sketch_of(ids, k=16_384)


def test_add_loses_nothing_while_another_thread_has_the_lock():
    shared, batch = Sketch(16_384), np.arange(8000)

    def by_update():
        for _ in range(100):
            shared.update(batch)

    def by_add():
        for id in range(8000, 16_000):
            shared.add(id)

    together(by_update, by_add)
    assert shared == sketch_of(np.arange(16_000), k=16_384)


def test_merging_both_ways_at_once_does_not_deadlock():
    a, b = sketch_of(range(9000), k=8192), sketch_of(range(9000, 9500), k=8192)

    def merging(target, other):
        return lambda: [(target.merge(other), target == other) for _ in range(2000)]

    together(merging(a, b), merging(b, a))
    assert a == b == sketch_of(range(9500), k=8192)


def test_arrays_that_change_during_a_call_leave_valid_sketches():
    size = 50_000
    ids, weights, groups = np.arange(size, dtype=np.uint64), np.ones(size), np.zeros(size, np.intp)
    done = threading.Event()

    def scribble():
        while not done.is_set():
            for weight, group in (0, 1), (1, 0), (np.nan, 2**40), (1, 0), (-1, -1), (1, 0):
                weights[:] = weight
                groups[:] = group

    def update():
        try:
            for _ in range(300):
                sketches = [Sketch(64), sketch_of(range(100), k=64)]
                entries = new_entries(["a", "b"], k=64)
                with contextlib.suppress(InputError):
                    sketches[0].update(ids, weights)
                with contextlib.suppress(InputError):
                    sketches[1].update(ids, weights)
                with contextlib.suppress(InputError):
                    entries.fold(groups, ids, weights)
                stored = [sketch.to_bytes() for sketch in sketches] + entries.serialise()
                assert list(map(Sketch.from_bytes, stored)) == sketches + entries.sketches()
        finally:
            done.set()

    together(scribble, update)
