#include "levels.h"

INLINE void round_down_loop(const gm_registers *registers, gm_levels *levels) {
    const double *restrict y = registers->y;
    uint8_t *restrict offsets = levels->offsets;
    int64_t k = registers->k, base = INT16_MAX;
    for (int64_t j = 0; j < k; j++) {
        int64_t level = (int64_t)level_of(y[j]);
        base = level < base ? level : base;
    }
    for (int64_t j = 0; j < k; j++) {
        int32_t offset = (int32_t)level_of(y[j]) - (int32_t)base;
        offsets[j] = (uint8_t)(offset < GM_MAX_OFFSET ? offset : GM_MAX_OFFSET);
    }
    levels->base = (uint16_t)base;
}
ON_EVERY_PATH(round_down, (const gm_registers *registers, gm_levels *levels), (registers, levels))

void gm_round_down(const gm_registers *registers, gm_levels *levels) {
    round_down(registers, levels);
}

INLINE void expand_loop(const gm_levels *levels, double *restrict y, size_t k) {
    const uint8_t *restrict offsets = levels->offsets;
    uint64_t base = levels->base;
    for (size_t j = 0; j < k; j++) y[j] = start_of(base + offsets[j]);
}
ON_EVERY_PATH(expand, (const gm_levels *levels, double *y, size_t k), (levels, y, k))

/* An id counts as a repeat if it holds the register of its first arrival. So id 0 is put in every
 * register but that one, which gets an id that arrives first at some other. */
void gm_expand(const gm_levels *levels, gm_registers *registers) {
    uint64_t k = registers->k, salt = salt_of(registers->seed), first = pick(draw(salt, 0, 0), k);
    expand(levels, registers->y, k);
    memset(registers->s, 0, k * sizeof *registers->s);
    while (pick(draw(salt, registers->s[first], 0), k) == first) registers->s[first]++;
    uint8_t highest = (uint8_t)(gm_highest_level(levels, k) - levels->base);
    registers->latest =
        (uint32_t)((const uint8_t *)memchr(levels->offsets, highest, k) - levels->offsets);
}

INLINE uint8_t least(uint8_t a, uint8_t b) { return a < b ? a : b; }

/* An offset above a base that is `drop` lower. */
INLINE uint8_t rebased(uint8_t offset, uint8_t drop) {
    return (uint8_t)(least(offset, (uint8_t)~drop) + drop);
}

INLINE uint8_t drop_to(const gm_levels *levels, int base) {
    return (uint8_t)(levels->base - base < GM_MAX_OFFSET ? levels->base - base : GM_MAX_OFFSET);
}

INLINE void merge_loop(gm_levels *target, const gm_levels *other, size_t k, bool *changed) {
    uint16_t base = other->base < target->base ? other->base : target->base;
    uint8_t *restrict ours = target->offsets;
    const uint8_t *restrict theirs = other->offsets;
    uint8_t our_drop = drop_to(target, base), their_drop = drop_to(other, base), differs = 0;
    for (size_t j = 0; j < k; j++) {
        uint8_t offset = least(rebased(ours[j], our_drop), rebased(theirs[j], their_drop));
        differs |= offset ^ ours[j];
        ours[j] = offset;
    }
    target->base = base;
    *changed = differs || our_drop;
}
ON_EVERY_PATH(merge, (gm_levels * target, const gm_levels *other, size_t k, bool *changed),
              (target, other, k, changed))

bool gm_merge_levels(gm_levels *target, const gm_levels *other, size_t k) {
    bool changed = false;
    merge(target, other, k, &changed);
    return changed;
}

INLINE void highest_loop(const uint8_t *offsets, size_t k, uint8_t *found) {
    uint8_t most = 0;
    for (size_t j = 0; j < k; j++) most = offsets[j] > most ? offsets[j] : most;
    *found = most;
}
ON_EVERY_PATH(highest, (const uint8_t *offsets, size_t k, uint8_t *found), (offsets, k, found))

uint16_t gm_highest_level(const gm_levels *levels, size_t k) {
    uint8_t offset = 0;
    highest(levels->offsets, k, &offset);
    return (uint16_t)(levels->base + offset);
}

bool gm_are_valid_levels(const gm_levels *levels, size_t k) {
    return levels->base >= level_of(EARLIEST_TIME) && levels->base <= level_of(LATEST_TIME) &&
           gm_highest_level(levels, k) <= level_of(LATEST_TIME) && memchr(levels->offsets, 0, k);
}

/* At a total weight w, a time in a level of width d is on average w d^2 / 12 before its middle, and
 * one at GM_MAX_OFFSET is 1 / w after its start. The likeliest w is k over the sum of those means.
 * One step from the sum of the middles solves that to a relative 1e-5. */
double gm_likeliest_sum(const gm_levels *levels, size_t k) {
    uint32_t counts[GM_MAX_OFFSET + 1] = {0};
    for (size_t j = 0; j < k; j++) counts[levels->offsets[j]]++;
    double sum = 0, squares = 0, bounded = (double)(k - counts[GM_MAX_OFFSET]);
    for (unsigned offset = 0; offset <= GM_MAX_OFFSET; offset++) {
        double start = start_of(levels->base + offset);
        double width = offset < GM_MAX_OFFSET ? start_of(levels->base + offset + 1) - start : 0;
        sum += counts[offset] * (start + width / 2);
        squares += counts[offset] * (width * width);
    }
    return sum / (1 + bounded * squares / (12 * sum * sum)) * ((double)k / bounded);
}
