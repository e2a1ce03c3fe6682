#ifndef GM_EXACT_H
#define GM_EXACT_H

#include "events.h"

/* Adds events to an exact sketch. If they would bring it past most_pairs, it sets `overflows`
 * and changes nothing. */
gm_status gm_add_pairs(gm_sketch *sketch, gm_events events, bool *overflows);

/* An id's weight in an exact sketch, or 0 if it is absent. */
double gm_stored_weight(const gm_sketch *sketch, uint64_t id);

#endif
