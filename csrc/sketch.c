/* A sketch is exact while it has seen at most most_pairs ids, and estimating from then on.
 * So its form and its contents depend only on the weighted set, and not on the order of events. */
#include "sketch.h"

#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "exact.h"
#include "fastgm.h"

/* ---- The lock ----
 * A one-byte spin lock, because there are millions of sketches and little contention. A thread
 * that holds it never waits for Python's interpreter lock, so the two cannot deadlock. */

void gm_lock(gm_sketch *sketch) {
    for (unsigned tries = 0; !try_lock(sketch); tries++) {
        if (tries < 16)
            sched_yield();
        else
            nanosleep(&(struct timespec){.tv_nsec = 50000}, NULL);
    }
}

void gm_unlock(gm_sketch *sketch) { __atomic_clear(&sketch->locked, __ATOMIC_RELEASE); }

/* In order of address, so that two threads which name a pair in opposite orders cannot deadlock. */
void gm_lock_both(gm_sketch *a, gm_sketch *b) {
    bool a_first = (uintptr_t)a < (uintptr_t)b;
    gm_lock(a_first ? a : b);
    gm_lock(a_first ? b : a);
}

void gm_unlock_both(gm_sketch *a, gm_sketch *b) {
    gm_unlock(a);
    gm_unlock(b);
}

/* ---- Changing a sketch ---- */

static gm_registers registers_in(uint64_t *entries, const gm_sketch *sketch) {
    return (gm_registers){sketch->k, sketch->seed, (double *)(entries + sketch->k), entries, 0};
}

/* Copies an estimating sketch's registers. */
static void load(gm_registers *registers, const gm_sketch *sketch) {
    if (sketch->compact) {
        gm_expand(levels_of(sketch), registers);
    } else {
        gm_registers own = registers_of(sketch);
        gm_assign_registers(registers, &own);
    }
}

/* Makes a sketch estimating. It takes `block`, which holds its registers or levels. */
static gm_status adopt(gm_sketch *sketch, uint64_t *block, uint32_t latest) {
    sketch->estimating = true;
    sketch->count = sketch->k;
    replace_block(sketch, block, entries_of(sketch));
    sketch->latest = (uint16_t)latest;
    return GM_CHANGED;
}

static void *allocate_levels(uint32_t k) {
    return malloc(entries_for_levels(k) * (size_t)ENTRY_BYTES);
}

/* Gives a compact sketch the levels of these registers. */
static gm_status adopt_levels(gm_sketch *sketch, const gm_registers *registers) {
    gm_levels *levels = allocate_levels(sketch->k);
    if (!levels) return GM_NO_MEMORY;
    gm_round_down(registers, levels);
    return adopt(sketch, (uint64_t *)levels, gm_highest_level(levels, sketch->k));
}

/* Replaces an exact sketch's pairs with registers, built from those pairs and `events`. They start
 * as a copy of the registers of `other`, if it is given, and otherwise empty. */
static gm_status start_estimating(gm_sketch *sketch, gm_events events, double total_weight,
                                  const gm_sketch *other) {
    uint64_t *entries = malloc(sketch->k * (size_t)ENTRY_BYTES);
    if (!entries) return GM_NO_MEMORY;
    gm_registers registers = registers_in(entries, sketch);
    if (other)
        load(&registers, other);
    else
        gm_reset_registers(&registers);

    gm_events batches[] = {pairs_of(sketch), events};
    total_weight += gm_total_weight(batches[0]);
    gm_status status = gm_fastgm(&registers, batches, 2, total_weight);
    /* Another thread can zero the caller's weights during the call, which leaves the registers
     * empty. Such a sketch would be invalid, so fail. */
    if (status >= 0 && registers.y[registers.latest] > LATEST_TIME) status = GM_BAD_WEIGHT;
    if (status >= 0 && !sketch->compact) return adopt(sketch, entries, registers.latest);
    if (status >= 0) status = adopt_levels(sketch, &registers);
    free(entries);
    return status;
}

/* Levels take events as registers do, with each time at the start of its level. An arrival that is
 * earlier than that has a lower level. Most batches of a large sketch have none. */
static gm_status add_to_levels(gm_sketch *sketch, gm_events events, double total_weight) {
    uint32_t k = sketch->k;
    if (!gm_drop_late_events(&events, k, sketch->seed, start_of(sketch->latest)))
        return GM_UNCHANGED;
    uint64_t *entries = malloc(k * (size_t)ENTRY_BYTES);
    if (!entries) return GM_NO_MEMORY;
    gm_registers registers = registers_in(entries, sketch);
    load(&registers, sketch);
    gm_status status = gm_fastgm(&registers, &events, 1, total_weight);
    if (status == GM_CHANGED) {
        gm_round_down(&registers, levels_of(sketch));
        sketch->latest = gm_highest_level(levels_of(sketch), k);
    }
    free(entries);
    return status;
}

gm_status gm_add_events(gm_sketch *sketch, gm_events events) {
    double total_weight = gm_total_weight(events);
    if (total_weight <= 0) return total_weight < 0 ? GM_BAD_WEIGHT : GM_UNCHANGED;

    if (!sketch->estimating) {
        bool overflows = false;
        gm_status status = gm_add_pairs(sketch, events, &overflows);
        return overflows ? start_estimating(sketch, events, total_weight, NULL) : status;
    }
    if (sketch->compact) return add_to_levels(sketch, events, total_weight);
    gm_registers registers = registers_of(sketch);
    gm_status status = gm_fastgm(&registers, &events, 1, total_weight);
    sketch->latest = registers.latest;
    return status;
}

gm_status gm_add_event(gm_sketch *sketch, pair event) {
    if (!sketch->estimating || sketch->compact || !weight_counts(event.weight))
        return gm_add_events(sketch, (gm_events){&event.id, &event.weight, 1, false});
    gm_registers registers = registers_of(sketch);
    gm_status status = gm_fastgm_one(&registers, event);
    sketch->latest = registers.latest;
    return status;
}

gm_status gm_compact(gm_sketch *sketch) {
    if (sketch->compact) return GM_UNCHANGED;
    sketch->compact = true;
    gm_status status = GM_CHANGED;
    if (sketch->estimating) {
        gm_registers registers = registers_of(sketch);
        status = adopt_levels(sketch, &registers);
    } else if (sketch->count > most_pairs(sketch)) {
        status = start_estimating(sketch, (gm_events){0}, 0, NULL);
    }
    sketch->compact = status >= 0;
    return status;
}

/* Both are estimating, or the target is empty. */
static gm_status merge_into_levels(gm_sketch *target, const gm_sketch *other) {
    uint32_t k = target->k;
    gm_levels *theirs = levels_of(other), *copy = NULL;
    if (!other->compact || !target->estimating) {
        if (!(theirs = copy = allocate_levels(k))) return GM_NO_MEMORY;
        gm_registers registers = registers_of(other);
        if (other->compact)
            memcpy(copy, levels_of(other), levels_size(k));
        else
            gm_round_down(&registers, copy);
    }
    if (!target->estimating) return adopt(target, (uint64_t *)copy, gm_highest_level(copy, k));
    bool changed = gm_merge_levels(levels_of(target), theirs, k);
    if (changed) target->latest = gm_highest_level(levels_of(target), k);
    free(copy);
    return changed ? GM_CHANGED : GM_UNCHANGED;
}

gm_status gm_add_sketch(gm_sketch *target, const gm_sketch *other) {
    if (!other->estimating) return gm_add_events(target, pairs_of(other));
    if (target->compact && (target->estimating || !target->count))
        return merge_into_levels(target, other);
    if (!target->estimating) return start_estimating(target, (gm_events){0}, 0, other);

    gm_registers ours = registers_of(target), theirs = registers_of(other);
    bool changed = gm_merge_registers(&ours, &theirs);
    target->latest = ours.latest;
    return changed ? GM_CHANGED : GM_UNCHANGED;
}

/* ---- What Python calls ---- */

gm_status gm_add(gm_sketch *sketch, uint64_t id, double weight) {
    gm_lock(sketch);
    gm_status status = gm_add_event(sketch, (pair){id, weight});
    gm_unlock(sketch);
    return status;
}

gm_status gm_update(gm_sketch *sketch, const uint64_t *ids, const double *weights, size_t count,
                    bool integers) {
    gm_lock(sketch);
    gm_status status = gm_add_events(sketch, (gm_events){ids, weights, count, integers});
    gm_unlock(sketch);
    return status;
}

bool gm_equal(gm_sketch *a, gm_sketch *b) {
    if (a == b) return true;
    gm_lock_both(a, b);
    size_t size = has_levels(a) ? levels_size(a->k) : a->count * sizeof *a->ids;
    bool equal = compatible(a, b) && a->estimating == b->estimating && a->compact == b->compact &&
                 a->count == b->count &&
                 (size == 0 || (memcmp(a->ids, b->ids, size) == 0 &&
                                (has_levels(a) || memcmp(values_of(a), values_of(b), size) == 0)));
    gm_unlock_both(a, b);
    return equal;
}

gm_status gm_copy_registers(gm_sketch *sketch, double *y, uint64_t *s) {
    gm_status status = GM_UNCHANGED;
    gm_lock(sketch);
    gm_registers registers = {sketch->k, sketch->seed, y, s, 0};
    if (sketch->estimating) {
        load(&registers, sketch);
    } else {
        gm_events pairs = pairs_of(sketch);
        gm_reset_registers(&registers);
        status = gm_fastgm(&registers, &pairs, 1, gm_total_weight(pairs));
    }
    gm_unlock(sketch);
    return status;
}

size_t gm_allocated_bytes(gm_sketch *sketch) {
    gm_lock(sketch);
    size_t size = allocated_bytes(sketch);
    gm_unlock(sketch);
    return size;
}

void gm_clear(gm_sketch *sketch) {
    gm_lock(sketch);
    replace_block(sketch, NULL, 0);
    free(sketch->top);
    sketch->top = NULL;
    sketch->count = sketch->latest = 0;
    sketch->estimating = false;
    gm_unlock(sketch);
}
