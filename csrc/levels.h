/* The compact form of the registers: one byte of each time, and no ids.
 *
 * A time's level is its exponent and three bits of its mantissa. A register holds its level less
 * the lowest one, up to GM_MAX_OFFSET. An earlier time never has a higher level, so the bytes are
 * the same whether sketches are merged before they are compacted, or after. */
#ifndef GM_LEVELS_H
#define GM_LEVELS_H

#include "arrivals.h"
#include "events.h"
#include "registers.h"

/* This is also the serialised form. */
typedef struct {
    uint16_t base; /* the lowest level */
    uint8_t offsets[];
} gm_levels;

static inline size_t levels_size(size_t k) { return sizeof(gm_levels) + k; }

INLINE uint64_t level_of(double time) { return bits_of(time) >> GM_LEVEL_SHIFT; }

/* The earliest time of a level. */
INLINE double start_of(uint64_t level) { return double_of(level << GM_LEVEL_SHIFT); }

/* Every register must have a time. */
void gm_round_down(const gm_registers *registers, gm_levels *levels);
/* Registers that give these levels, and on which gm_fastgm skips no event as a repeat. */
void gm_expand(const gm_levels *levels, gm_registers *registers);
bool gm_merge_levels(gm_levels *target, const gm_levels *other, size_t k);
uint16_t gm_highest_level(const gm_levels *levels, size_t k);
bool gm_are_valid_levels(const gm_levels *levels, size_t k);

/* The sum of the registers' times at which the likelihood of these levels is greatest. */
double gm_likeliest_sum(const gm_levels *levels, size_t k);

#endif
