/* Whole-array work on registers, including the paper's section "Mergeability". */
#include "registers.h"

#include <math.h>

#include "arrivals.h"

enum { BLOCK = 32 };

void gm_reset_registers(gm_registers *registers) {
    double *y = registers->y;
    for (size_t j = 0, k = registers->k; j < k; j++) y[j] = INFINITY;
    memset(registers->s, 0, registers->k * sizeof *registers->s);
    registers->latest = 0;
}

void gm_assign_registers(gm_registers *target, const gm_registers *source) {
    memcpy(target->y, source->y, source->k * sizeof *source->y);
    memcpy(target->s, source->s, source->k * sizeof *source->s);
    target->latest = source->latest;
}

/* Positive doubles sort as their bits do, and compilers vectorise only the integer maximum. */
INLINE void argmax_loop(gm_registers *registers) {
    const double *y = registers->y;
    int64_t k = registers->k, largest = 0, index = 0;
#pragma omp simd simdlen(16) reduction(max : largest)
    for (int64_t j = 0; j < k; j++) {
        int64_t bits = (int64_t)bits_of(y[j]);
        largest = bits > largest ? bits : largest;
    }
#pragma omp simd simdlen(16) reduction(max : index)
    for (int64_t j = 0; j < k; j++) {
        int64_t found = (int64_t)bits_of(y[j]) == largest ? j : 0;
        index = found > index ? found : index;
    }
    registers->latest = (uint32_t)index;
}
ON_EVERY_PATH(argmax, (gm_registers *registers), (registers))

void gm_find_latest(gm_registers *registers) { argmax(registers); }

INLINE bool merge_block(gm_registers ours, gm_registers theirs, size_t start, size_t end) {
    uint64_t changed = 0;
#pragma omp simd reduction(| : changed)
    for (size_t j = start; j < end; j++) {
        uint64_t won = wins(theirs.y[j], theirs.s[j], ours.y[j], ours.s[j]);
        ours.y[j] = double_of(select_bits(won, bits_of(theirs.y[j]), bits_of(ours.y[j])));
        ours.s[j] = select_bits(won, theirs.s[j], ours.s[j]);
        changed |= won;
    }
    return changed;
}

/* A union of many sketches waits for memory, and most of them win few registers. So the ids of a
 * block are read only if one of its times may win. */
INLINE void merge_loop(gm_registers ours, gm_registers theirs, bool *any_won) {
    size_t start = 0;
    for (; start + BLOCK <= ours.k; start += BLOCK) {
        uint64_t all_later = UINT64_MAX; /* in its top bit */
#pragma omp simd reduction(& : all_later)
        for (size_t j = start; j < start + BLOCK; j++)
            all_later &= bits_of(ours.y[j]) - bits_of(theirs.y[j]);
        if (!(all_later >> 63)) *any_won |= merge_block(ours, theirs, start, start + BLOCK);
    }
    *any_won |= merge_block(ours, theirs, start, ours.k);
}
ON_EVERY_PATH(merge, (gm_registers ours, gm_registers theirs, bool *any_won),
              (ours, theirs, any_won))

bool gm_merge_registers(gm_registers *target, const gm_registers *other) {
    double y_max = target->y[target->latest];
    bool changed = false;
    merge(*target, *other, &changed);
    if (target->y[target->latest] < y_max) gm_find_latest(target);
    return changed;
}
