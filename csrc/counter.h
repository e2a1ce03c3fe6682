/* An exact count or sum that merges as a sketch does. It is a `gm_sketch` whose k is 0. */
#ifndef GM_COUNTER_H
#define GM_COUNTER_H

#include "layout.h"

/* The sum of the values that a log has for a counter before an offset. */
typedef struct {
    uint64_t log;
    int64_t offset;
    double sum;
} gm_tally;

static inline bool is_counter(const gm_sketch *sketch) { return sketch->k == 0; }

/* A counter's block has `count` tallies, in the order of their logs. */
static inline gm_tally *tallies_of(const gm_sketch *counter) { return (gm_tally *)counter->ids; }

/* The caller must hold the lock of every counter that it passes. */
gm_status gm_put_tally(gm_sketch *counter, gm_tally tally);
gm_status gm_merge_tallies(gm_sketch *target, const gm_sketch *other);

#endif
