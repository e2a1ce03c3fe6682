"""docs/sketch-format.md in plain Python: all k arrivals of every id, no shortcut, no kernel."""

import math
import re
import struct

import numpy as np
import xxhash

WORD = 2**64 - 1


def code(text):
    if re.fullmatch(rb"0|[1-9][0-9]{0,19}", text) and int(text) <= WORD:
        return int(text)
    return xxhash.xxh64_intdigest(text)


def mix(x):
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 & WORD
    x = (x ^ x >> 27) * 0x94D049BB133111EB & WORD
    return x ^ x >> 31


def draws(id, k, seed):
    start = mix(seed + 0x9E3779B97F4A7C15 & WORD) + id * 0x9E3779B97F4A7C15 & WORD
    return mix(np.uint64(start) + np.arange(k, dtype=np.uint64) * np.uint64(0xD1B54A32D192ED03))


def uniform(bits):
    return ((bits >> 12) + 0.5) / 2**52


def exponential(bits):
    m, exponent = np.frexp(1 - uniform(bits))
    low = m < float.fromhex("0x1.6a09e667f3bcdp-1")
    m, n = np.where(low, 2 * m, m), low - exponent
    r = (1 - m) / (1 + m)
    q = r * r
    qq = q * q
    series = (2 + q * (2 / 3)) + qq * ((2 / 5 + q * (2 / 7)) + qq * (2 / 9 + q * (2 / 11)))
    return n * float.fromhex("0x1.62e42fefa39efp-1") + r * series


def arrivals(id, weight, k, seed):
    """The time at which this id arrives at each register."""
    bits = draws(id, k, seed)
    (pattern,) = struct.unpack("<Q", struct.pack("<d", weight))
    (rate,) = struct.unpack("<d", struct.pack("<Q", pattern & ~0xFF))
    ascending = np.cumsum(exponential(bits) * (1 / (k - np.arange(k)))) * (1 / rate)

    order = list(range(k))
    for z, draw in enumerate(bits.tolist()):
        swap = z + (((draw * 0xDA942042E4DD58B5 & WORD) >> 32) * (k - z) >> 32)
        order[z], order[swap] = order[swap], order[z]
    times = np.empty(k)
    times[order] = ascending
    return times


def weighted_set(ids, weights):
    largest = {}
    for id, weight in zip(map(int, ids), map(float, weights), strict=True):
        if weight > largest.get(id, 0):
            largest[id] = weight
    return dict(sorted(largest.items()))


def registers(ids, weights, k, seed):
    y, s = np.full(k, math.inf), np.zeros(k, np.uint64)
    for id, weight in weighted_set(ids, weights).items():
        times = arrivals(id, weight, k, seed)
        s[times < y] = id
        y = np.minimum(y, times)
    return y, s


def frame(ids, values, *, k, seed=0, flags=0, version=1, magic=b"GMSK", count=None):
    """Any header and entries, valid or not, under a correct checksum."""
    count = len(ids) if count is None else count
    body = struct.pack("<4sHHIIQ", magic, version, flags, k, count, seed)
    body += struct.pack(f"<{len(ids)}Q{len(values)}d", *ids, *values)
    return body + struct.pack("<Q", xxhash.xxh64_intdigest(body))


def levels_frame(base, offsets, *, seed=0):
    body = struct.pack("<4sHHIIQH", b"GMSK", 1, 3, len(offsets), len(offsets), seed, base)
    body += bytes(offsets)
    return body + struct.pack("<Q", xxhash.xxh64_intdigest(body))


def compacted(y, seed=0):
    levels = [struct.unpack("<Q", struct.pack("<d", time))[0] >> 49 for time in y]
    base = min(levels)
    return levels_frame(base, [min(level - base, 255) for level in levels], seed=seed)


def serialised(ids, weights, k, seed, compact=False):
    pairs = weighted_set(ids, weights)
    if len(pairs) <= (max(k // 16, 1) if compact else k):
        return frame(pairs.keys(), pairs.values(), k=k, seed=seed, flags=2 * compact)
    y, s = registers(ids, weights, k, seed)
    if compact:
        return compacted(y, seed)
    return frame(s.tolist(), y.tolist(), k=k, seed=seed, flags=1)
