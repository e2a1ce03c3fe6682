/* What Python calls. build_ffi.py gives cffi this file without its preprocessor lines.
 *
 * A file uses only those listed below it.
 *
 *   python/objects.c ids and weights from Python objects
 *   store/array.c    sketches merged into groups; store/array.h declares its calls
 *   store/map.c      sketches by key; store/map.h declares its calls
 *   bulk.c           many sketches in one call
 *   contents.c       the ids that a sketch holds, and those it cannot have seen
 *   format.c         the serialised forms
 *   merge.c          merging a sketch or a counter into another
 *   counter.c        an exact count or sum, with the offsets that it has reached
 *   sketch.c         a sketch: exact or estimating, and a lock
 *   top.c            its heaviest ids, with their text
 *   exact.c          the exact form: up to k sorted (id, weight) pairs
 *   layout.h         how the forms lie in memory
 *   levels.c         the compact estimating form: a byte for each register
 *   fastgm.c         the estimating form: the paper's algorithms
 *   light_ids.c      ids with few arrivals, which fastgm.c handles one to a vector lane
 *   pairs.h          a hash set of (id, weight) pairs
 *   shuffle.h        the paper's pi, which deals an id's arrivals to the registers
 *   registers.c      the paper's arrays y and s, and their merge
 *   arrivals.h       the random numbers
 *   events.c         a batch of events, and the check of its weights
 *   ids.c            text and integers as 64-bit id codes
 *   xxh64.c          the hash of text ids, and the checksum
 *   dispatch.c       the choice of AVX-512, AVX2 or portable code
 *
 * ingest/ decodes Kafka's batches and JSON. It is a separate extension module; see its ingest.h.
 *
 * Any function may be called from any thread. One that fails leaves its sketch as it was. */
#ifndef GM_KERNEL_H
#define GM_KERNEL_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { GM_MIN_K = 4, GM_MAX_K = 65536, GM_MAX_TOP = 100, GM_MAX_TOP_TEXT = 200 };
enum { GM_LEVEL_SHIFT = 49, GM_MAX_OFFSET = 255 }; /* see levels.h */

typedef enum {
    GM_UNCHANGED = 0,
    GM_CHANGED = 1,
    GM_NO_MEMORY = -1,
    GM_BAD_WEIGHT = -2,
    GM_BAD_INDEX = -3,
    GM_INCOMPATIBLE = -4
} gm_status;

typedef struct gm_top gm_top;

/* With k, seed and `compact` set and the rest zero, it is empty. With k = 0 it is a counter. */
typedef struct {
    uint64_t seed;
    uint32_t k;
    uint32_t capacity;
    uint32_t count;  /* k when estimating */
    uint16_t latest; /* the paper's j*, the register with the largest time; if compact, its level */
    bool estimating : 1;
    bool compact : 1;
    bool borrowed : 1; /* `ids` lies in a map's entry, and is not its own to free */
    bool locked;
    uint64_t *ids; /* id codes, then weights or times; see layout.h */
    gm_top *top;   /* see top.h */
} gm_sketch;

/* For keeping the `limit` heaviest ids, from 1 to GM_MAX_TOP. The id of row i has text index[i],
 * and text j lies from starts[j] up to starts[j + 1]. */
typedef struct {
    unsigned limit;
    const intptr_t *index;
    const char *text;
    const int64_t *starts;
    size_t count;
} gm_id_texts;

/* sketch.c. Null `weights` mean weight 1. With `integers`, `ids` are int64 values, not codes. */
gm_status gm_add(gm_sketch *sketch, uint64_t id, double weight);
gm_status gm_update(gm_sketch *sketch, const uint64_t *ids, const double *weights, size_t count,
                    bool integers);
bool gm_equal(gm_sketch *a, gm_sketch *b);
/* A compact sketch gives the earliest times of its levels, and `s` means nothing. */
gm_status gm_copy_registers(gm_sketch *sketch, double *y, uint64_t *s);
size_t gm_allocated_bytes(gm_sketch *sketch);
void gm_clear(gm_sketch *sketch);

/* merge.c. If `other` is compact, the target becomes so, even if memory then runs out. */
gm_status gm_merge(gm_sketch *target, gm_sketch *other);

/* counter.c. Only one thread at a time may change a counter, or call these on it.
 * gm_count adds values[i] to counter groups[i], unless that has passed offsets[i] of the log. The
 * offsets must not descend. gm_add_counters adds each source to its target, log by log, with
 * `part` in the place of the bits `mask` of each log, and `later` added to each offset. */
gm_status gm_count(gm_sketch **counters, size_t counter_count, const intptr_t *groups,
                   const double *values, const int64_t *offsets, size_t count, uint64_t log,
                   bool *changed, int64_t *grown_bytes);
gm_status gm_add_counters(gm_sketch **targets, gm_sketch **sources, size_t count, uint64_t mask,
                          uint64_t part, int64_t later, int64_t *grown_bytes);
int64_t gm_latest_offset(gm_sketch **counters, size_t count, uint64_t log);

/* bulk.c. If memory runs out, some of the sketches may already have been updated.
 * With null `texts`, gm_fold drops the heaviest ids of the sketches that it is given. */
gm_status gm_fold(gm_sketch **sketches, size_t sketch_count, const intptr_t *groups,
                  const uint64_t *ids, const double *weights, size_t count,
                  const gm_id_texts *texts, bool *changed, int64_t *grown_bytes);
gm_status gm_union(gm_sketch *target, gm_sketch **sketches, size_t sketch_count);
gm_status gm_update_rows(gm_sketch **sketches, size_t sketch_count, const intptr_t *starts,
                         const uint64_t *ids, const double *weights, size_t count);

/* contents.c. gm_held_ids lists the distinct ids in k registers, with their weights; `ids` and
 * `weights` have room for k. gm_may_contain clears possible[i] only if the sketch has not seen
 * ids[i] with weights[i] or more. */
gm_status gm_held_ids(uint32_t k, uint64_t seed, const double *y, const uint64_t *s, uint64_t *ids,
                      double *weights, size_t *count);
gm_status gm_may_contain(gm_sketch *sketch, const uint64_t *ids, const double *weights,
                         size_t count, bool *possible);

/* top.c. Nothing may be changing the sketch. gm_copy_top returns how many ids it copied. */
unsigned gm_top_limit(const gm_sketch *sketch);
size_t gm_copy_top(const gm_sketch *sketch, uint64_t *ids, double *weights, uint8_t *sizes,
                   char *text);

/* format.c */
typedef enum {
    GM_PARSED,
    GM_PARSE_NO_MEMORY,
    GM_TRUNCATED,
    GM_WRONG_MAGIC,
    GM_UNKNOWN_VERSION,
    GM_UNKNOWN_FLAGS,
    GM_WRONG_K,
    GM_WRONG_COUNT,
    GM_OVERSIZED,
    GM_WRONG_CHECKSUM,
    GM_UNSORTED_IDS,
    GM_WRONG_WEIGHT,
    GM_WRONG_TIME,
    GM_WRONG_TOP
} gm_parse_status;

/* Returns the sketches' bytes in one buffer, where sketch i ends at ends[i], or null if memory runs
 * out. Free it with gm_free. */
char *gm_serialise(gm_sketch **sketches, size_t sketch_count, bool with_top, size_t *ends);
void gm_free(char *bytes);
/* `sketch` must be zeroed and not yet visible to other threads. */
gm_parse_status gm_parse(gm_sketch *sketch, const char *bytes, size_t size, bool with_top);
/* As gm_parse with its heaviest ids, but the bytes may also be a counter's. */
gm_parse_status gm_parse_stored(gm_sketch *sketch, const char *bytes, size_t size);

/* ids.c */
uint64_t gm_code_text(const char *text, size_t size);
void gm_code_texts(const char *text, size_t size, const int64_t *offsets, size_t count,
                   uint64_t *codes, bool *bad);
void gm_code_integers(const int64_t *integers, size_t count, uint64_t *codes);

/* python/objects.c. `list` is the address of a Python list. Items that are not plain ids or numbers
 * are marked in `skipped`. Both return how many were skipped. */
size_t gm_code_list(uintptr_t list, size_t count, uint64_t *codes, bool *skipped);
size_t gm_weigh_list(uintptr_t list, size_t count, double *weights, bool *skipped);
/* Appends the Python function add_plain to the list, unless memory has run out. */
void gm_export_add_plain(uintptr_t list);

/* dispatch.c */
typedef enum { GM_PORTABLE, GM_AVX2, GM_AVX512 } gm_cpu_path;
gm_cpu_path gm_best_path(void);
gm_cpu_path gm_path_in_use(void);
void gm_use_path(gm_cpu_path path);

#endif
