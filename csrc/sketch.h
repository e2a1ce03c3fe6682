/* What the kernel's other files need to lock and change a sketch. */
#ifndef GM_SKETCH_H
#define GM_SKETCH_H

#include "layout.h"
#include "top.h"

enum { SMALL_SKETCH_BYTES = 256 };

static inline bool compatible(const gm_sketch *a, const gm_sketch *b) {
    return a->k == b->k && a->seed == b->seed;
}

static inline size_t allocated_bytes(const gm_sketch *sketch) {
    return (sketch->borrowed ? 0 : sketch->capacity * (size_t)ENTRY_BYTES) + top_room(sketch->top);
}

/* With a million sketches, the next one is seldom in the cache. So a loop over them calls this,
 * with those that are `left`. It starts to load a later sketch, and the blocks of a nearer one. */
static inline void prefetch_ahead(gm_sketch **sketches, size_t left, int bytes) {
    enum { NEAR = 6, FAR = 12, LINE_BYTES = 64 };
    if (left <= FAR) return;
    __builtin_prefetch(sketches[FAR]);
    uintptr_t ids = (uintptr_t)__atomic_load_n(&sketches[NEAR]->ids, __ATOMIC_RELAXED);
    uintptr_t top = (uintptr_t)__atomic_load_n(&sketches[NEAR]->top, __ATOMIC_RELAXED);
    for (int at = 0; at < bytes; at += LINE_BYTES) {
        __builtin_prefetch((const void *)(ids + at));
        if (top) __builtin_prefetch((const void *)(top + at));
    }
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
