/* A light id expects few arrivals under the limit. fastgm.c releases many such ids together, one
 * to a vector lane. */
#ifndef GM_LIGHT_IDS_H
#define GM_LIGHT_IDS_H

#include "kernel.h"

enum { MAX_LIGHT = 128 };

typedef struct {
    _Alignas(64) uint64_t ids[MAX_LIGHT];
    uint64_t tags[MAX_LIGHT]; /* one bit, with which the id marks the positions it has drawn */
    double scales[MAX_LIGHT]; /* 1 / weight */
    double sums[MAX_LIGHT];   /* the time of its last arrival, at weight 1 */
    size_t count;
} light_ids;

/* Keeps, in order, the ids whose time is at most `limit`. */
void gm_compact_light(light_ids *light, const double *times, double limit);

#endif
