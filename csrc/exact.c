/* The exact form: at most k (id, weight) pairs, in ascending order of id.
 *
 * That is also the serialised order, so reading and writing are plain copies, and no memory goes
 * to an index. A batch is sorted by itself and then merged in, so a stored pair moves only once. */
#include "exact.h"

#include <assert.h>
#include <stdlib.h>

#include "layout.h"
#include "pairs.h"

/* Up to FEW pairs are sorted by insertion, and need no allocation. */
enum { FEW = 24, MAX_BUCKET_BITS = 10 };

static unsigned bit_length(uint64_t number) { return 64 - (unsigned)__builtin_clzll(number | 1); }

/* ---- Sorting ---- */

static void insertion_sort(pair *sorted, const pair *pairs, size_t count) {
    for (size_t i = 0; i < count; i++) {
        pair next = pairs[i];
        size_t place = i;
        for (; place && sorted[place - 1].id > next.id; place--) sorted[place] = sorted[place - 1];
        sorted[place] = next;
    }
}

/* A bucket sort. The buckets split the range of ids evenly, and one with more than FEW pairs is
 * sorted recursively. Every pair is then within FEW places of its final one, and an insertion sort
 * finishes. `spare` has room for `count` pairs. */
static void sort(pair *pairs, pair *spare, size_t count) {
    if (count <= FEW) {
        insertion_sort(pairs, pairs, count);
        return;
    }
    uint64_t low = pairs[0].id, high = low;
    bool ascending = true;
    for (size_t i = 1; i < count; i++) {
        ascending &= pairs[i].id >= high;
        low = pairs[i].id < low ? pairs[i].id : low;
        high = pairs[i].id > high ? pairs[i].id : high;
    }
    if (ascending) return;

    unsigned bits = bit_length(count) < MAX_BUCKET_BITS ? bit_length(count) + 1 : MAX_BUCKET_BITS;
    unsigned shift = bit_length(high - low) > bits ? bit_length(high - low) - bits : 0;
    size_t buckets = (size_t)((high - low) >> shift) + 1;
    uint32_t places[buckets], total = 0, fullest = 0;
    memset(places, 0, sizeof places);
    for (size_t i = 0; i < count; i++) places[(pairs[i].id - low) >> shift]++;
    for (size_t b = 0; b < buckets; b++) {
        uint32_t size = places[b];
        places[b] = total;
        total += size;
        fullest = size > fullest ? size : fullest;
    }
    for (size_t i = 0; i < count; i++) spare[places[(pairs[i].id - low) >> shift]++] = pairs[i];

    for (size_t b = 0, start = 0; fullest > FEW && b < buckets; start = places[b++])
        if (places[b] - start > FEW) sort(spare + start, pairs, places[b] - start);
    insertion_sort(pairs, spare, count);
}

/* ---- From events to distinct pairs ---- */

static size_t copy_pairs(pair *pairs, gm_events events) {
    size_t count = 0;
    for (size_t i = 0; i < events.count; i++) {
        pairs[count] = pair_at(events, i);
        count += weight_counts(pairs[count].weight) ? 1 : 0;
    }
    return count;
}

/* For a batch of more than k events: drops repeats at once, and stops when the set is full. */
static size_t gather_pairs(pair_set set, gm_events events) {
    empty_set(&set);
    for (size_t i = 0; i < events.count && set.count < set.room; i++) {
        pair next = pair_at(events, i);
        if (weight_counts(next.weight)) add_to_set(&set, next);
    }
    return set.count;
}

static size_t drop_repeats(pair *sorted, size_t count) {
    size_t kept = 0;
    for (size_t i = 0; i < count; i++) {
        if (!kept || sorted[i].id != sorted[kept - 1].id)
            sorted[kept++] = sorted[i];
        else if (sorted[i].weight > sorted[kept - 1].weight)
            sorted[kept - 1].weight = sorted[i].weight;
    }
    return kept;
}

/* ---- Merging them in ---- */

/* How many of the sorted ids are smaller than `id`. */
static uint32_t rank(const uint64_t *ids, uint32_t count, uint64_t id) {
    uint32_t low = 0;
    for (; count > 1; count -= count / 2) low += ids[low + count / 2 - 1] < id ? count / 2 : 0;
    return low + (count && ids[low] < id);
}

double gm_stored_weight(const gm_sketch *sketch, uint64_t id) {
    uint32_t place = rank(sketch->ids, sketch->count, id);
    return place < sketch->count && sketch->ids[place] == id ? values_of(sketch)[place] : 0;
}

static bool reserve(gm_sketch *sketch, size_t needed) {
    if (needed <= sketch->capacity) return true;
    size_t capacity = sketch->capacity + sketch->capacity / 4 + 2;
    size_t most = most_pairs(sketch);
    capacity = capacity < needed ? needed : capacity < most ? capacity : most;
    uint64_t *ids = malloc(capacity * ENTRY_BYTES);
    if (!ids) return false;
    if (sketch->count) {
        memcpy(ids, sketch->ids, sketch->count * sizeof *ids);
        memcpy(ids + capacity, values_of(sketch), sketch->count * sizeof(double));
    }
    replace_block(sketch, ids, capacity);
    return true;
}

static gm_status store_pairs(gm_sketch *empty, const pair *pairs, size_t count) {
    if (!reserve(empty, count)) return GM_NO_MEMORY;
    uint64_t *ids = empty->ids;
    double *weights = values_of(empty);
    for (size_t i = 0; i < count; i++) {
        ids[i] = pairs[i].id;
        weights[i] = pairs[i].weight;
    }
    empty->count = (uint32_t)count;
    return count ? GM_CHANGED : GM_UNCHANGED;
}

/* `pairs` are sorted and distinct. `ranks` has room for a number per pair. */
static gm_status merge_pairs(gm_sketch *sketch, const pair *pairs, uint32_t *ranks, size_t count,
                             bool *overflows) {
    uint32_t stored = sketch->count, new_ids = 0;
    if (stored == 0) return store_pairs(sketch, pairs, count);
    for (size_t i = 0; i < count; i++) {
        ranks[i] = rank(sketch->ids, stored, pairs[i].id);
        new_ids += ranks[i] == stored || sketch->ids[ranks[i]] != pairs[i].id;
    }
    *overflows = stored + new_ids > most_pairs(sketch);
    if (*overflows) return GM_UNCHANGED;
    if (!reserve(sketch, stored + new_ids)) return GM_NO_MEMORY;

    uint64_t *ids = sketch->ids;
    double *weights = values_of(sketch);
    bool changed = new_ids > 0;
    sketch->count += new_ids;
    /* Merge from the back, in place. The first `stored` pairs have not moved yet, and `new_ids`
     * pairs remain to be inserted among them. */
    for (size_t i = count; i--;) {
        uint32_t place = ranks[i];
        if (place < stored && ids[place] == pairs[i].id) {
            if (pairs[i].weight > weights[place]) {
                weights[place] = pairs[i].weight;
                changed = true;
            }
            continue;
        }
        if (place < stored) {
            memmove(ids + place + new_ids, ids + place, (stored - place) * sizeof *ids);
            memmove(weights + place + new_ids, weights + place, (stored - place) * sizeof *weights);
            stored = place;
        }
        assert(new_ids > 0);
        new_ids--;
        ids[place + new_ids] = pairs[i].id;
        weights[place + new_ids] = pairs[i].weight;
    }
    return changed ? GM_CHANGED : GM_UNCHANGED;
}

gm_status gm_add_pairs(gm_sketch *sketch, gm_events events, bool *overflows) {
    size_t k = most_pairs(sketch), room = events.count <= k ? events.count : k + 1;
    pair few[2 * FEW], *pairs = room <= FEW ? few : malloc(2 * room * sizeof *pairs);
    if (!pairs) return GM_NO_MEMORY;
    _Static_assert(SLOTS_PER_PAIR * sizeof(uint32_t) <= sizeof(pair), "the spare half holds slots");
    void *spare = pairs + room;

    size_t count = events.count <= k ? copy_pairs(pairs, events)
                                     : gather_pairs((pair_set){pairs, spare, room, 0}, events);
    gm_status status = GM_UNCHANGED;
    *overflows = count > k;
    if (!*overflows) {
        sort(pairs, spare, count);
        status = merge_pairs(sketch, pairs, spare, drop_repeats(pairs, count), overflows);
    }
    if (pairs != few) free(pairs);
    return status;
}
