/* A light id expects few arrivals under the limit. fastgm.c releases many such ids together, one
 * to a vector lane. */
#ifndef GM_LIGHT_IDS_H
#define GM_LIGHT_IDS_H

#include "kernel.h"

/* Not 512: columns that are 4 kB apart contend for the same sets of the cache. */
enum { MAX_LIGHT = 504, MARKS = 2 };

typedef struct {
    _Alignas(64) uint64_t ids[MAX_LIGHT];
    double scales[MAX_LIGHT];         /* 1 / weight */
    uint64_t bits[MAX_LIGHT];         /* the id's last draw */
    double sums[MAX_LIGHT];           /* the time of that arrival, at weight 1 */
    uint64_t marks[MARKS][MAX_LIGHT]; /* a Bloom filter of the positions that it has picked */
    size_t count;
} light_ids;

/* Keeps, in order, the ids whose last arrival is no later than `limit`. Returns how many. */
size_t gm_compact_light(light_ids *light, double limit);

#endif
