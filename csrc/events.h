/* Events as the kernel sees them: a column of id codes and a column of weights. */
#ifndef GM_EVENTS_H
#define GM_EVENTS_H

#include "ids.h"

/* Another thread can overwrite the caller's columns after the batch has been checked. So code that
 * stores a weight reads it once, with pair_at, and checks it again. */
typedef struct {
    const uint64_t *ids;
    const double *weights; /* null: every weight is 1 */
    size_t count;
    bool integers; /* the ids are int64 values; pair_at turns the negative ones into codes */
} gm_events;

typedef struct {
    uint64_t id;
    double weight;
} pair;

static inline pair pair_at(gm_events events, size_t i) {
    uint64_t id = ((const volatile uint64_t *)events.ids)[i];
    if (events.integers) id = code_integer((int64_t)id);
    return (pair){id, events.weights ? ((const volatile double *)events.weights)[i] : 1};
}

/* Whether an event of this weight adds anything. Of the other weights, only 0 is allowed. */
static inline bool weight_counts(double weight) { return (weight >= 1e-100) & (weight <= 1e100); }

/* The sum of the weights, or -1 if one of them is not allowed. */
double gm_total_weight(gm_events events);

#endif
