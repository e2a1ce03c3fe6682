/* Fails each allocation of each operation in turn. The operation must say so, leave its sketch as
 * it was, unlocked, and leak nothing. Link with --wrap=malloc,--wrap=realloc,--wrap=free. */
#include <stdio.h>
#include <stdlib.h>

#include "kernel.h"

#define CHECK(condition) \
    if (!(condition)) fprintf(stderr, "line %d: %s\n", __LINE__, #condition), exit(1)

static long until_failure = -1, live_blocks;

void *__real_realloc(void *block, size_t size);
void __real_free(void *block);

void *__wrap_realloc(void *block, size_t size) {
    if (until_failure-- == 0) return NULL;
    live_blocks += !block;
    return __real_realloc(block, size);
}

void *__wrap_malloc(size_t size) { return __wrap_realloc(NULL, size); }

void __wrap_free(void *block) {
    live_blocks -= !!block;
    __real_free(block);
}

enum { K = 64, EVENTS = 2000 };
static uint64_t ids[EVENTS];
static double weights[EVENTS];

/* It keeps the heaviest ids too, all with one text. */
static gm_status fold(gm_sketch *sketch, size_t first, size_t count) {
    static const intptr_t zeros[EVENTS];
    gm_id_texts texts = {5, zeros, "id", (int64_t[]){0, 2}, 1};
    int64_t grown = 0;
    bool changed;
    return gm_fold(&sketch, 1, zeros, ids + first, weights + first, count, &texts, &changed,
                   &grown);
}

static gm_sketch sketch_of(size_t first, size_t count, bool compact) {
    gm_sketch sketch = {.k = K, .compact = compact};
    CHECK(fold(&sketch, first, count) >= 0);
    return sketch;
}

typedef enum {
    UPDATE,
    MERGE,
    FOLD,
    UNION,
    REGISTERS,
    HELD_IDS,
    MAY_CONTAIN,
    ROUND_TRIP,
    OPERATIONS
} operation;

static bool round_trip(gm_sketch *sketch) {
    size_t size;
    char *bytes = gm_serialise(&sketch, 1, true, &size);
    gm_sketch parsed = {0};
    gm_parse_status status = bytes ? gm_parse(&parsed, bytes, size, true) : GM_PARSE_NO_MEMORY;
    gm_free(bytes);
    gm_clear(&parsed);
    return status != GM_PARSE_NO_MEMORY;
}

/* Whether the operation had its memory. `other` is the sketch of `count` events from 1000 on. */
static bool run(operation which, gm_sketch *sketch, gm_sketch *other, size_t count) {
    gm_sketch result = {.k = K}, *both[] = {sketch, other};
    const uint64_t *later = ids + 1000;
    double y[K];
    uint64_t s[K];
    size_t held;
    bool possible[EVENTS];
    gm_status status;
    switch (which) {
    case UPDATE: status = gm_update(sketch, later, weights, count, false); break;
    case MERGE: status = gm_merge(sketch, other); break;
    case FOLD: status = fold(sketch, 1000, count); break;
    case UNION: status = gm_union(&result, both, 2); break;
    case REGISTERS: status = gm_copy_registers(sketch, y, s); break;
    case HELD_IDS: status = gm_held_ids(K, 0, weights, ids, s, y, &held); break;
    case MAY_CONTAIN: status = gm_may_contain(sketch, later, weights, count, possible); break;
    default: return round_trip(sketch);
    }
    gm_clear(&result);
    return status != GM_NO_MEMORY;
}

int main(void) {
    static const size_t sizes[] = {0, 1, 40, K, 100, 1000};
    for (size_t i = 0; i < EVENTS; i++) ids[i] = i, weights[i] = 1 + i / 1000;

    long failures = 0;
    for (operation which = 0; which < OPERATIONS; which++)
        for (size_t sizing = 0; sizing < 6 * 6 * 3; sizing++)
            for (long allowed = 0, failed = true; failed; allowed++) {
                size_t size = sizes[sizing / 6 % 6], count = sizes[sizing % 6];
                size_t compact = sizing / 36; /* neither, the first, or both */
                gm_sketch sketch = sketch_of(0, size, compact),
                          before = sketch_of(0, size, compact);
                gm_sketch other = sketch_of(1000, count, compact == 2);
                until_failure = allowed;
                failed = !run(which, &sketch, &other, count);
                CHECK(failed == (until_failure < 0));
                until_failure = -1;
                CHECK(!sketch.locked && !other.locked);
                CHECK(!failed || gm_equal(&sketch, &before));
                gm_clear(&sketch), gm_clear(&before), gm_clear(&other);
                CHECK(live_blocks == 0);
                failures += failed;
            }
    printf("%ld\n", failures);
}
