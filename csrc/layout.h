/* How a sketch lies in memory. `ids` points to one block: `capacity` id codes, then as many
 * doubles. The doubles are weights in the exact form, and the registers' times when estimating.
 * A compact sketch has its levels there instead, once it is estimating. */
#ifndef GM_LAYOUT_H
#define GM_LAYOUT_H

#include <assert.h>
#include <stdlib.h>

#include "levels.h"

/* An id code and a double: a pair of the exact form, or a register. */
enum { ENTRY_BYTES = 16 };

/* A sketch is exact while its pairs take no more room than its registers would. */
static inline uint32_t most_pairs(const gm_sketch *sketch) {
    if (!sketch->compact) return sketch->k;
    return sketch->k < ENTRY_BYTES ? 1 : sketch->k / ENTRY_BYTES;
}

static inline bool has_levels(const gm_sketch *sketch) {
    return sketch->estimating && sketch->compact;
}

static inline gm_levels *levels_of(const gm_sketch *sketch) { return (gm_levels *)sketch->ids; }

static inline uint32_t entries_for_levels(uint32_t k) {
    return (uint32_t)(levels_size(k) + ENTRY_BYTES - 1) / ENTRY_BYTES;
}

/* The `capacity` that a sketch needs for `count` pairs or registers. */
static inline uint32_t entries_of(const gm_sketch *sketch) {
    return has_levels(sketch) ? entries_for_levels(sketch->k) : sketch->count;
}

static inline double *values_of(const gm_sketch *sketch) {
    return sketch->ids ? (double *)(sketch->ids + sketch->capacity) : NULL;
}

/* Gives a sketch another block, and frees the one that it had. */
static inline void replace_block(gm_sketch *sketch, void *block, size_t capacity) {
    if (!sketch->borrowed) free(sketch->ids);
    sketch->borrowed = false;
    sketch->ids = block;
    sketch->capacity = (uint32_t)capacity;
}

/* An exact sketch, viewed as the events that would build it. */
static inline gm_events pairs_of(const gm_sketch *sketch) {
    return (gm_events){sketch->ids, values_of(sketch), sketch->count, false};
}

/* An estimating sketch's registers. The arrays are shared with it, but `latest` is a copy. */
static inline gm_registers registers_of(const gm_sketch *sketch) {
    assert(sketch->ids);
    return (gm_registers){sketch->k, sketch->seed, values_of(sketch), sketch->ids, sketch->latest};
}

#endif
