/* How a sketch lies in memory. `ids` points to one block: `capacity` id codes, then as many
 * doubles. The doubles are weights in the exact form, and the registers' times when estimating. */
#ifndef GM_LAYOUT_H
#define GM_LAYOUT_H

#include "events.h"
#include "registers.h"

/* An id code and a double: a pair of the exact form, or a register. */
enum { ENTRY_BYTES = 16 };

static inline double *values_of(const gm_sketch *sketch) {
    return sketch->ids ? (double *)(sketch->ids + sketch->capacity) : NULL;
}

/* An exact sketch, viewed as the events that would build it. */
static inline gm_events pairs_of(const gm_sketch *sketch) {
    return (gm_events){sketch->ids, values_of(sketch), sketch->count, false};
}

/* An estimating sketch's registers. The arrays are shared with it, but `latest` is a copy. */
static inline gm_registers registers_of(const gm_sketch *sketch) {
    return (gm_registers){sketch->k, sketch->seed, values_of(sketch), sketch->ids, sketch->latest};
}

#endif
