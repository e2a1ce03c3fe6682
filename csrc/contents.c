/* Which ids a sketch holds, and which it cannot have seen.
 *
 * An id's arrival times are sums of draws that depend only on the id and the seed, divided by its
 * weight. So drawing them again, and comparing them with the registers, tells two things:
 *
 *   - If the id holds register j, then y[j] = sum / weight, which gives back the weight.
 *   - If an arrival at some weight would win its register, the sketch has not seen the id at that
 *     weight. Nor at a greater one, which makes no arrival later. */
#include <stdlib.h>

#include "arrivals.h"
#include "exact.h"
#include "shuffle.h"
#include "sketch.h"

/* ---- One id's arrivals, one at a time, with the same bits as in fastgm.c ---- */

typedef struct {
    uint32_t k, stamp, *shuffle;
    uint64_t salt, id;
    uint32_t z; /* arrivals so far */
    uint32_t j; /* the last one's register */
    double sum; /* and its time at weight 1 */
} replay;

/* `shuffle` is null if memory has run out. Otherwise the caller frees it. */
static replay new_replay(uint32_t k, uint64_t seed) {
    return (replay){.k = k, .shuffle = malloc(k * sizeof(uint32_t)), .salt = salt_of(seed)};
}

INLINE void start_id(replay *r, uint64_t id) {
    r->stamp = next_stamp(r->shuffle, r->k, r->stamp);
    r->id = id;
    r->z = 0;
    r->sum = 0;
}

/* False once the id has arrived at every register. */
INLINE bool next_arrival(replay *r) {
    uint32_t left = r->k - r->z;
    if (!left) return false;
    uint64_t bits = draw(r->salt, r->id, r->z);
    r->sum += exponential(bits) * (1. / left);
    r->j = swap(r->shuffle, r->stamp, r->z, r->z + (uint32_t)pick(bits, left));
    r->z++;
    return true;
}

/* ---- The ids in the registers ---- */

/* scale_of() cleared the weight's last 8 bits, and three roundings since have moved it by far less
 * than that. So the nearest double with those bits clear is the very one that the registers used,
 * and a whole number below 2^45 comes back unchanged. */
static double weight_of(double sum, double time) {
    double weight = double_of((bits_of(sum / time) + 0x80) & ~(uint64_t)0xFF);
    return weight < 1e-100 ? 1e-100 : weight > 1e100 ? 1e100 : weight;
}

/* An id may hold many registers. It is listed for the first of them that it arrives at, which is
 * nearly always among its first few arrivals. */
gm_status gm_held_ids(uint32_t k, uint64_t seed, const double *y, const uint64_t *s, uint64_t *ids,
                      double *weights, size_t *count) {
    replay r = new_replay(k, seed);
    if (!r.shuffle) return GM_NO_MEMORY;
    size_t held = 0;
    for (uint32_t j = 0; j < k; j++) {
        start_id(&r, s[j]);
        while (next_arrival(&r) && s[r.j] != r.id) continue;
        ids[held] = r.id;
        weights[held] = weight_of(r.sum, y[j]);
        held += r.j == j;
    }
    *count = held;
    free(r.shuffle);
    return GM_UNCHANGED;
}

/* ---- Whether an id may have been seen ---- */

static bool wins_a_register(replay *r, gm_registers registers, pair event) {
    double scale = scale_of(event.weight), y_max = registers.y[registers.latest];
    start_id(r, event.id);
    while (next_arrival(r) && r->sum * scale <= y_max) {
        if (wins(r->sum * scale, event.id, registers.y[r->j], registers.s[r->j])) return true;
        /* The id holds this register with at least this weight, so no other arrival can win. */
        if (registers.s[r->j] == event.id) return false;
    }
    return false;
}

static bool lowers_a_level(replay *r, const gm_sketch *sketch, pair event) {
    const gm_levels *levels = levels_of(sketch);
    double scale = scale_of(event.weight);
    start_id(r, event.id);
    while (next_arrival(r) && level_of(r->sum * scale) < sketch->latest)
        if (level_of(r->sum * scale) < (uint64_t)levels->base + levels->offsets[r->j]) return true;
    return false;
}

gm_status gm_may_contain(gm_sketch *sketch, const uint64_t *ids, const double *weights,
                         size_t count, bool *possible) {
    replay r = new_replay(sketch->k, sketch->seed);
    if (!r.shuffle) return GM_NO_MEMORY;
    gm_status status = GM_UNCHANGED;
    gm_lock(sketch);
    for (size_t i = 0; status >= 0 && i < count; i++) {
        pair event = pair_at((gm_events){ids, weights, count, false}, i);
        if (event.weight == 0)
            possible[i] = true;
        else if (!weight_counts(event.weight))
            status = GM_BAD_WEIGHT;
        else if (has_levels(sketch))
            possible[i] = !lowers_a_level(&r, sketch, event);
        else if (sketch->estimating)
            possible[i] = !wins_a_register(&r, registers_of(sketch), event);
        else
            possible[i] = gm_stored_weight(sketch, event.id) >= event.weight;
    }
    gm_unlock(sketch);
    free(r.shuffle);
    return status;
}
