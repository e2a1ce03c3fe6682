#include "array.h"

#include "counter.h"
#include "sketch.h"

enum { AHEAD = 12, FIRST_BYTES = 128, LANES = 4 };

gm_status gm_unite(gm_sketch *targets, size_t count, uint32_t k, uint64_t seed, gm_sketch **sources,
                   const intptr_t *ends, int64_t *room) {
    gm_status status = GM_UNCHANGED;
    intptr_t start = 0;
    for (size_t g = 0; status >= 0 && *room >= 0 && g < count; start = ends[g++]) {
        size_t size = (size_t)(ends[g] - start);
        for (intptr_t i = start; size <= AHEAD && i < ends[g]; i++)
            prefetch_ahead(sources + i, (size_t)(ends[count - 1] - i), FIRST_BYTES);
        targets[g] = (gm_sketch){.k = k, .seed = seed};
        status = size == 1 ? gm_merge(&targets[g], sources[start])
                           : gm_union(&targets[g], sources + start, size);
        *room -= (int64_t)allocated_bytes(&targets[g]);
    }
    return status;
}

size_t gm_parse_all(gm_sketch *targets, size_t count, const char *bytes, const int64_t *starts) {
    for (size_t i = 0; i < count; i++) {
        size_t size = (size_t)(starts[i + 1] - starts[i]);
        if (gm_parse_stored(&targets[i], bytes + starts[i], size) != GM_PARSED) return i;
    }
    return count;
}

gm_status gm_compact_all(gm_sketch *sketches, size_t count) {
    gm_status status = GM_UNCHANGED;
    for (size_t i = 0; status >= 0 && i < count; i++) status = gm_compact(&sketches[i]);
    return status;
}

void gm_clear_all(gm_sketch *sketches, size_t count) {
    for (size_t i = 0; i < count; i++) gm_clear(&sketches[i]);
}

size_t gm_bytes_of_all(gm_sketch **sketches, size_t count) {
    size_t size = count * sizeof(gm_sketch);
    for (size_t i = 0; i < count; i++) {
        if (i + AHEAD < count) __builtin_prefetch(sketches[i + AHEAD]);
        size += gm_allocated_bytes(sketches[i]);
    }
    return size;
}

/* Knuth's two-sum: adds a value to `sum`, and what the rounding lost to `error`. */
static void add(double *sum, double *error, double value) {
    double total = *sum + value, part = total - *sum;
    *error += (*sum - (total - part)) + (value - part);
    *sum = total;
}

/* As precise as a sum with twice the digits, rounded once. */
double gm_sum(const double *values, size_t count) {
    double sums[LANES] = {0}, errors[LANES] = {0}, sum = 0, error = 0;
    size_t i = 0;
    for (; i + LANES <= count; i += LANES)
        for (int lane = 0; lane < LANES; lane++) add(&sums[lane], &errors[lane], values[i + lane]);
    for (; i < count; i++) add(&sum, &error, values[i]);
    for (int lane = 0; count >= LANES && lane < LANES; lane++) {
        add(&sum, &error, sums[lane]);
        error += errors[lane];
    }
    return sum + error;
}

static double sum_of(const gm_sketch *sketch) {
    if (has_levels(sketch)) return gm_likeliest_sum(levels_of(sketch), sketch->k);
    if (!is_counter(sketch)) return gm_sum(values_of(sketch), sketch->count);
    double sum = 0;
    for (uint32_t i = 0; i < sketch->count; i++) sum += tallies_of(sketch)[i].sum;
    return sum;
}

void gm_sum_all(gm_sketch **sketches, size_t count, double *sums, bool *estimating) {
    for (size_t i = 0; i < count; i++) {
        prefetch_ahead(sketches + i, count - i, FIRST_BYTES);
        gm_lock(sketches[i]);
        sums[i] = sum_of(sketches[i]);
        estimating[i] = sketches[i]->estimating;
        gm_unlock(sketches[i]);
    }
}
