/* Drops the light ids that have passed the limit, and packs the rest together. Compilers do not
 * vectorise this loop, so it alone uses intrinsics. */
#include "light_ids.h"

#include "dispatch.h"

/* Calls `move` on each column. */
#define MOVE_COLUMNS(move, light, ...)                                      \
    do {                                                                    \
        move(light->ids, __VA_ARGS__);                                      \
        move(light->bits, __VA_ARGS__);                                     \
        for (int m = 0; m < MARKS; m++) move(light->marks[m], __VA_ARGS__); \
        move(light->scales, __VA_ARGS__);                                   \
        move(light->sums, __VA_ARGS__);                                     \
    } while (0)

#if defined(__x86_64__)
#include <immintrin.h>

AVX512 static inline void move_eight(void *column, size_t to, size_t from, __mmask8 keep) {
    __m512i lanes = _mm512_loadu_si512((uint64_t *)column + from);
    _mm512_storeu_si512((uint64_t *)column + to, _mm512_mask_compress_epi64(lanes, keep, lanes));
}

AVX512 static size_t compact_avx512(light_ids *light, double limit) {
    size_t kept = 0;
    for (size_t i = 0, count = light->count; i < count; i += 8) {
        __mmask8 present = count - i < 8 ? (__mmask8)((1u << (count - i)) - 1) : 0xFF;
        __m512d times = _mm512_loadu_pd(light->sums + i) * _mm512_loadu_pd(light->scales + i);
        __mmask8 keep = _mm512_mask_cmp_pd_mask(present, times, _mm512_set1_pd(limit), _CMP_LE_OQ);
        MOVE_COLUMNS(move_eight, light, kept, i, keep);
        kept += (size_t)__builtin_popcount(keep);
    }
    return kept;
}

/* For each mask of four lanes, those that it keeps. A lane is two indices of 32 bits. */
#define LANE(n) (0x100000000u + (n) * 0x200000002u)
#define ORDER(a, b, c, d) {LANE(a), LANE(b), LANE(c), LANE(d)}
static const uint64_t ORDERS[16][4] = {
    ORDER(0, 0, 0, 0), ORDER(0, 0, 0, 0), ORDER(1, 0, 0, 0), ORDER(0, 1, 0, 0),
    ORDER(2, 0, 0, 0), ORDER(0, 2, 0, 0), ORDER(1, 2, 0, 0), ORDER(0, 1, 2, 0),
    ORDER(3, 0, 0, 0), ORDER(0, 3, 0, 0), ORDER(1, 3, 0, 0), ORDER(0, 1, 3, 0),
    ORDER(2, 3, 0, 0), ORDER(0, 2, 3, 0), ORDER(1, 2, 3, 0), ORDER(0, 1, 2, 3)};

AVX2 static inline void move_four(void *column, size_t to, size_t from, __m256i order) {
    __m256i lanes = _mm256_loadu_si256((void *)((uint64_t *)column + from));
    _mm256_storeu_si256((void *)((uint64_t *)column + to),
                        _mm256_permutevar8x32_epi32(lanes, order));
}

AVX2 static size_t compact_avx2(light_ids *light, double limit) {
    size_t kept = 0;
    for (size_t i = 0, count = light->count; i < count; i += 4) {
        unsigned present = count - i < 4 ? (1u << (count - i)) - 1 : 0xF;
        __m256d times = _mm256_loadu_pd(light->sums + i) * _mm256_loadu_pd(light->scales + i);
        __m256d in_time = _mm256_cmp_pd(times, _mm256_set1_pd(limit), _CMP_LE_OQ);
        unsigned keep = present & (unsigned)_mm256_movemask_pd(in_time);
        __m256i order = _mm256_loadu_si256((const void *)ORDERS[keep]);
        MOVE_COLUMNS(move_four, light, kept, i, order);
        kept += (size_t)__builtin_popcount(keep);
    }
    return kept;
}
#endif

INLINE void move_one(void *column, size_t to, size_t from) {
    ((uint64_t *)column)[to] = ((uint64_t *)column)[from];
}

size_t gm_compact_light(light_ids *light, double limit) {
#if defined(__x86_64__)
    if (current_path() == GM_AVX512) return compact_avx512(light, limit);
    if (current_path() == GM_AVX2) return compact_avx2(light, limit);
#endif
    size_t kept = 0;
    for (size_t i = 0, count = light->count; i < count; i++) {
        bool in_time = light->sums[i] * light->scales[i] <= limit;
        MOVE_COLUMNS(move_one, light, kept, i);
        kept += in_time;
    }
    return kept;
}
