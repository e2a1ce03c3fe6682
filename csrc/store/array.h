/* Arrays of sketches, for queries that merge them into groups. build_ffi.py gives cffi this file.
 */
#ifndef GM_ARRAY_H
#define GM_ARRAY_H

#include "kernel.h"

/* Makes `targets[g]` the union of the sources from ends[g - 1] up to ends[g]. The targets must be
 * zeroed. It stops early once `room`, from which it subtracts their bytes, is below 0. */
gm_status gm_unite(gm_sketch *targets, size_t count, uint32_t k, uint64_t seed, gm_sketch **sources,
                   const intptr_t *ends, int64_t *room);

/* Parses serialised sketch i into zeroed target i, and returns how many succeeded. */
size_t gm_parse_all(gm_sketch *targets, size_t count, const char *bytes, const int64_t *starts);

/* No other thread may see the sketches yet. */
gm_status gm_compact_all(gm_sketch *sketches, size_t count);
void gm_clear_all(gm_sketch *sketches, size_t count);
size_t gm_bytes_of_all(gm_sketch **sketches, size_t count);

/* The sum of each sketch's weights, or of its registers' times if it is estimating. A compact
 * one gives the likeliest sum of those. For a counter it is its value. */
void gm_sum_all(gm_sketch **sketches, size_t count, double *sums, bool *estimating);
double gm_sum(const double *values, size_t count);

#endif
