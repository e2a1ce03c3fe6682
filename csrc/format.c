/* The serialised form, little-endian throughout. docs/sketch-format.md is its specification.
 *
 *   0      4         6       8   12      16     24
 *   +------+---------+-------+---+-------+------+-----------+--------------+----------+
 *   | GMSK | version | flags | k | count | seed | count ids | count values | checksum |
 *   +------+---------+-------+---+-------+------+-----------+--------------+----------+
 *
 * A compact sketch that is estimating has its levels in place of the ids and values.
 * Version 2 has the heaviest ids before the checksum, as top.h lays them out.
 * The form is canonical: each sketch has exactly one, and the parser rejects any other bytes.
 *
 * A counter, which docs/changelog-topic.md specifies:
 *
 *   0      4         8       12
 *   +------+---------+-------+----------------------------------+----------+
 *   | GMCT | version | count | count tallies: log, offset, sum  | checksum |
 *   +------+---------+-------+----------------------------------+----------+ */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "counter.h"
#include "sketch.h"
#include "xxh64.h"

typedef struct {
    char magic[4];
    uint16_t version, flags;
    uint32_t k, count;
    uint64_t seed;
} header;
_Static_assert(sizeof(header) == 24, "the header has no padding");

#define MAGIC {'G', 'M', 'S', 'K'}
enum { VERSION = 1, VERSION_WITH_TOP = 2, ESTIMATING = 1, COMPACT = 2, CHECKSUM_BYTES = 8 };
enum { FRAME_BYTES = sizeof(header) + CHECKSUM_BYTES };

static size_t body_size(const gm_sketch *sketch) {
    return has_levels(sketch) ? levels_size(sketch->k) : sketch->count * (size_t)ENTRY_BYTES;
}

typedef struct {
    char magic[4];
    uint32_t version, count;
} counter_header;

#define COUNTER_MAGIC {'G', 'M', 'C', 'T'}

static size_t counter_size(size_t count) {
    return sizeof(counter_header) + count * sizeof(gm_tally) + CHECKSUM_BYTES;
}

/* ---- Writing ---- */

static void write_counter(char *bytes, const gm_sketch *counter) {
    counter_header head = {COUNTER_MAGIC, VERSION, counter->count};
    size_t size = counter_size(counter->count) - CHECKSUM_BYTES;
    memcpy(bytes, &head, sizeof head);
    if (counter->count) memcpy(bytes + sizeof head, tallies_of(counter), size - sizeof head);
    uint64_t checksum = gm_xxh64(bytes, size);
    memcpy(bytes + size, &checksum, sizeof checksum);
}

static void write_sketch(char *bytes, const gm_sketch *sketch, const gm_top *top) {
    header head = {MAGIC,
                   top ? VERSION_WITH_TOP : VERSION,
                   (sketch->estimating ? ESTIMATING : 0) | (sketch->compact ? COMPACT : 0),
                   sketch->k,
                   sketch->count,
                   sketch->seed};
    size_t column = sketch->count * sizeof *sketch->ids, size = sizeof head + body_size(sketch);
    memcpy(bytes, &head, sizeof head);
    if (has_levels(sketch)) {
        memcpy(bytes + sizeof head, levels_of(sketch), body_size(sketch));
    } else if (column) {
        memcpy(bytes + sizeof head, sketch->ids, column);
        memcpy(bytes + sizeof head + column, values_of(sketch), column);
    }
    if (top) memcpy(bytes + size, top, top->size);
    size += top_bytes(top);
    uint64_t checksum = gm_xxh64(bytes, size);
    memcpy(bytes + size, &checksum, sizeof checksum);
}

char *gm_serialise(gm_sketch **sketches, size_t sketch_count, bool with_top, size_t *ends) {
    size_t used = 0, room = 1 + sketch_count * (FRAME_BYTES + 8 * ENTRY_BYTES);
    char *bytes = malloc(room);
    for (size_t i = 0; bytes && i < sketch_count; used = ends[i++]) {
        prefetch_ahead(sketches + i, sketch_count - i, SMALL_SKETCH_BYTES);
        gm_lock(sketches[i]);
        const gm_top *top = with_top ? sketches[i]->top : NULL;
        bool counts = is_counter(sketches[i]);
        ends[i] = used + (counts ? counter_size(sketches[i]->count)
                                 : FRAME_BYTES + body_size(sketches[i]) + top_bytes(top));
        if (ends[i] > room) {
            room = ends[i] > 2 * room ? ends[i] : 2 * room;
            char *larger = realloc(bytes, room);
            if (!larger) free(bytes);
            bytes = larger;
        }
        if (bytes && counts) write_counter(bytes + used, sketches[i]);
        if (bytes && !counts) write_sketch(bytes + used, sketches[i], top);
        gm_unlock(sketches[i]);
    }
    return bytes;
}

void gm_free(char *bytes) { free(bytes); }

/* ---- Reading ---- */

static gm_parse_status check_frame(const header *head, const gm_sketch *sketch, const char *bytes,
                                   size_t size) {
    bool has_top = head->version == VERSION_WITH_TOP;
    if (head->version != VERSION && !has_top) return GM_UNKNOWN_VERSION;
    if (head->flags & ~(ESTIMATING | COMPACT)) return GM_UNKNOWN_FLAGS;
    if (head->k < GM_MIN_K || head->k > GM_MAX_K) return GM_WRONG_K;
    if (sketch->estimating ? head->count != head->k : head->count > most_pairs(sketch))
        return GM_WRONG_COUNT;
    if (size < FRAME_BYTES + body_size(sketch)) return GM_TRUNCATED;
    if (size > FRAME_BYTES + body_size(sketch) && !has_top) return GM_OVERSIZED;
    uint64_t checksum;
    memcpy(&checksum, bytes + size - CHECKSUM_BYTES, sizeof checksum);
    return checksum == gm_xxh64(bytes, size - CHECKSUM_BYTES) ? GM_PARSED : GM_WRONG_CHECKSUM;
}

static gm_parse_status check_entries(const gm_sketch *sketch) {
    if (has_levels(sketch))
        return gm_are_valid_levels(levels_of(sketch), sketch->k) ? GM_PARSED : GM_WRONG_TIME;
    const double *values = values_of(sketch);
    for (uint32_t i = 0; i < sketch->count; i++) {
        if (sketch->estimating) {
            if (!(values[i] >= EARLIEST_TIME && values[i] <= LATEST_TIME)) return GM_WRONG_TIME;
        } else {
            if (!weight_counts(values[i])) return GM_WRONG_WEIGHT;
            if (i && sketch->ids[i] <= sketch->ids[i - 1]) return GM_UNSORTED_IDS;
        }
    }
    return GM_PARSED;
}

static gm_parse_status parse_top(gm_sketch *sketch, const char *bytes, size_t size) {
    size_t top_size = size - FRAME_BYTES - body_size(sketch);
    if (!sketch->count || !top_size) return GM_WRONG_TOP;
    if (!(sketch->top = malloc(top_size))) return GM_PARSE_NO_MEMORY;
    memcpy(sketch->top, bytes + size - CHECKSUM_BYTES - top_size, top_size);
    return gm_is_valid_top(sketch->top, top_size) ? GM_PARSED : GM_WRONG_TOP;
}

gm_parse_status gm_parse(gm_sketch *sketch, const char *bytes, size_t size, bool with_top) {
    header head = {.magic = MAGIC};
    if (size >= sizeof head.magic && memcmp(bytes, head.magic, sizeof head.magic) != 0)
        return GM_WRONG_MAGIC;
    if (size < FRAME_BYTES) return GM_TRUNCATED;
    memcpy(&head, bytes, sizeof head);
    gm_sketch parsed = {.k = head.k,
                        .seed = head.seed,
                        .count = head.count,
                        .estimating = head.flags & ESTIMATING,
                        .compact = head.flags & COMPACT};
    gm_parse_status status = check_frame(&head, &parsed, bytes, size);
    if (status != GM_PARSED) return status;

    if (head.count) {
        parsed.capacity = entries_of(&parsed);
        parsed.ids = malloc(parsed.capacity * (size_t)ENTRY_BYTES);
        if (!parsed.ids) return GM_PARSE_NO_MEMORY;
        memcpy(parsed.ids, bytes + sizeof head, body_size(&parsed));
    }
    /* Another thread can change the caller's buffer, so check the copy. */
    status = check_entries(&parsed);
    if (status == GM_PARSED && head.version == VERSION_WITH_TOP)
        status = parse_top(&parsed, bytes, size);
    if (status != GM_PARSED) {
        gm_clear(&parsed);
        return status;
    }
    if (!with_top) gm_replace_top(&parsed, NULL, GM_UNCHANGED);
    if (has_levels(&parsed)) {
        parsed.latest = gm_highest_level(levels_of(&parsed), parsed.k);
    } else if (parsed.estimating) {
        gm_registers registers = registers_of(&parsed);
        gm_find_latest(&registers);
        parsed.latest = registers.latest;
    }
    *sketch = parsed;
    return GM_PARSED;
}

static gm_parse_status parse_tallies(gm_sketch *counter, const char *bytes, size_t count) {
    gm_tally tally = {0};
    for (size_t i = 0; i < count; i++) {
        uint64_t last_log = tally.log;
        memcpy(&tally, bytes + i * sizeof tally, sizeof tally);
        if (i && tally.log <= last_log) return GM_UNSORTED_IDS;
        if (tally.offset <= 0 || !isfinite(tally.sum)) return GM_WRONG_WEIGHT;
        if (gm_put_tally(counter, tally) < 0) return GM_PARSE_NO_MEMORY;
    }
    return GM_PARSED;
}

gm_parse_status gm_parse_stored(gm_sketch *sketch, const char *bytes, size_t size) {
    counter_header head = {.magic = COUNTER_MAGIC};
    if (size < sizeof head.magic || memcmp(bytes, head.magic, sizeof head.magic) != 0)
        return gm_parse(sketch, bytes, size, true);
    if (size < counter_size(0)) return GM_TRUNCATED;
    memcpy(&head, bytes, sizeof head);
    if (head.version != VERSION) return GM_UNKNOWN_VERSION;
    if (size != counter_size(head.count))
        return size < counter_size(head.count) ? GM_TRUNCATED : GM_OVERSIZED;
    uint64_t checksum;
    memcpy(&checksum, bytes + size - CHECKSUM_BYTES, sizeof checksum);
    if (checksum != gm_xxh64(bytes, size - CHECKSUM_BYTES)) return GM_WRONG_CHECKSUM;
    gm_parse_status status = parse_tallies(sketch, bytes + sizeof head, head.count);
    if (status != GM_PARSED) gm_clear(sketch);
    return status;
}
