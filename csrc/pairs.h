/* A hash set of (id, weight) pairs. Each id is in it once, with its largest weight. */
#ifndef GM_PAIRS_H
#define GM_PAIRS_H

#include "arrivals.h"
#include "events.h"

enum { SLOTS_PER_PAIR = 4 };

typedef struct {
    pair *pairs;     /* `room` of them */
    uint32_t *slots; /* SLOTS_PER_PAIR * room of them: an index into `pairs` plus 1, or 0 */
    size_t room, count;
} pair_set;

INLINE void empty_set(pair_set *set) {
    memset(set->slots, 0, SLOTS_PER_PAIR * set->room * sizeof *set->slots);
    set->count = 0;
}

/* The set must not be full. */
INLINE void add_to_set(pair_set *set, pair next) {
    size_t size = SLOTS_PER_PAIR * set->room;
    /* Salted with an address, so that no fixed list of ids collides in every process. */
    size_t slot = (size_t)((mix(next.id ^ (uintptr_t)set->slots) >> 32) * size >> 32);
    for (; set->slots[slot]; slot = slot + 1 < size ? slot + 1 : 0) {
        pair *known = &set->pairs[set->slots[slot] - 1];
        if (known->id == next.id) {
            known->weight = next.weight > known->weight ? next.weight : known->weight;
            return;
        }
    }
    set->pairs[set->count++] = next;
    set->slots[slot] = (uint32_t)set->count;
}

#endif
