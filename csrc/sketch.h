/* What the kernel's other files need to lock and change a sketch. */
#ifndef GM_SKETCH_H
#define GM_SKETCH_H

#include "layout.h"
#include "top.h"

static inline bool compatible(const gm_sketch *a, const gm_sketch *b) {
    return a->k == b->k && a->seed == b->seed;
}

static inline size_t allocated_bytes(const gm_sketch *sketch) {
    return sketch->capacity * (size_t)ENTRY_BYTES + top_bytes(sketch->top);
}

static inline bool try_lock(gm_sketch *sketch) {
    return !__atomic_test_and_set(&sketch->locked, __ATOMIC_ACQUIRE);
}

void gm_lock(gm_sketch *sketch);
void gm_unlock(gm_sketch *sketch);
void gm_lock_both(gm_sketch *a, gm_sketch *b);
void gm_unlock_both(gm_sketch *a, gm_sketch *b);

/* The caller must hold the lock of every sketch that it passes. */
gm_status gm_add_event(gm_sketch *sketch, pair event);
gm_status gm_add_events(gm_sketch *sketch, gm_events events);
gm_status gm_compact(gm_sketch *sketch);
/* If `other` is compact, the target must be. */
gm_status gm_add_sketch(gm_sketch *target, const gm_sketch *other);

#endif
