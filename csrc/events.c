/* The check that every batch passes before any sketch is touched. */
#include "events.h"

#include "dispatch.h"

enum { FEW_WEIGHTS = 16 }; /* below this, vectors cost more than they save */

INLINE void sum_loop(const double *weights, size_t count, double *result) {
    double total = 0, invalid = 0; /* a count in an integer would not vectorise on every path */
#pragma omp simd simdlen(16) reduction(+ : total, invalid)
    for (size_t i = 0; i < count; i++) {
        total += weights[i];
        invalid += weight_counts(weights[i]) | (weights[i] == 0) ? 0. : 1.;
    }
    *result = invalid ? -1 : total;
}
ON_EVERY_PATH(sum, (const double *weights, size_t count, double *result), (weights, count, result))

double gm_total_weight(gm_events events) {
    if (!events.weights) return (double)events.count;
    double total = 0;
    if (events.count >= FEW_WEIGHTS) {
        sum(events.weights, events.count, &total);
        return total;
    }
    for (size_t i = 0; i < events.count; i++) {
        if (!weight_counts(events.weights[i]) && events.weights[i] != 0) return -1;
        total += events.weights[i];
    }
    return total;
}
