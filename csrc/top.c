#include "top.h"

#include <stdlib.h>
#include <string.h>

enum { FIXED_BYTES = sizeof(uint64_t) + sizeof(double) + sizeof(uint8_t) };

/* A list while it changes. Its texts are still where they came from. */
typedef struct {
    unsigned limit, count;
    bool changed;
    struct entry {
        pair pair;
        const char *text;
        uint8_t size;
    } entries[GM_MAX_TOP];
} list;

static const double *weights_of(const gm_top *top) {
    return (const double *)(top->ids + top->count);
}

static const uint8_t *sizes_of(const gm_top *top) {
    return (const uint8_t *)(weights_of(top) + top->count);
}

static pair pair_of(const gm_top *top, size_t i) { return (pair){top->ids[i], weights_of(top)[i]}; }

static bool precedes(pair a, pair b) {
    return a.weight > b.weight || (a.weight == b.weight && a.id < b.id);
}

/* What an id must precede to enter a list. While there is room, any weight above 0 does. */
static pair threshold_of(const gm_top *top) {
    return top && top->count == top->limit ? pair_of(top, top->count - 1u) : (pair){0, 0};
}

static void unpack(const gm_top *top, unsigned limit, list *out) {
    out->limit = top && top->limit < limit ? top->limit : limit;
    out->count = !top ? 0 : top->count < out->limit ? top->count : out->limit;
    out->changed = top && top->limit != out->limit;
    const char *text = top ? (const char *)(sizes_of(top) + top->count) : NULL;
    for (unsigned i = 0; i < out->count; text += sizes_of(top)[i++])
        out->entries[i] = (struct entry){pair_of(top, i), text, sizes_of(top)[i]};
}

static gm_status pack(const list *from, gm_top **next) {
    if (!from->changed) return GM_UNCHANGED;
    size_t count = from->count, size = sizeof(gm_top) + count * FIXED_BYTES;
    for (size_t i = 0; i < count; i++) size += from->entries[i].size;
    gm_top *top = malloc(room_for_top(size));
    if (!top) return GM_NO_MEMORY;
    *top = (gm_top){(uint32_t)size, (uint16_t)from->limit, (uint16_t)count};
    double *weights = (double *)(top->ids + count);
    uint8_t *sizes = (uint8_t *)(weights + count), *text = sizes + count;
    for (size_t i = 0; i < count; text += sizes[i++]) {
        top->ids[i] = from->entries[i].pair.id;
        weights[i] = from->entries[i].pair.weight;
        sizes[i] = from->entries[i].size;
        memcpy(text, from->entries[i].text, sizes[i]);
    }
    *next = top;
    return GM_CHANGED;
}

/* Where an id is to be put, before it moves up. Null if the list stays as it is. */
static struct entry *place_for(list *to, pair offered) {
    bool is_full = to->count == to->limit;
    if (is_full && !precedes(offered, to->entries[to->count - 1].pair)) return NULL;
    for (struct entry *entry = to->entries; entry < to->entries + to->count; entry++)
        if (entry->pair.id == offered.id) return offered.weight > entry->pair.weight ? entry : NULL;
    to->count += !is_full;
    return &to->entries[to->count - 1];
}

static void put(list *to, struct entry *place, struct entry entry) {
    for (; place > to->entries && precedes(entry.pair, place[-1].pair); place--) *place = place[-1];
    *place = entry;
    to->changed = true;
}

gm_status gm_top_with_events(const gm_sketch *sketch, gm_events events, const size_t *rows,
                             const gm_id_texts *texts, gm_top **next) {
    *next = sketch->top;
    if (!sketch->top && sketch->count) return GM_UNCHANGED;
    pair threshold = threshold_of(sketch->top);
    list ours;
    ours.limit = 0; /* most batches have no heavy id, and never unpack it */
    for (size_t i = 0; i < events.count; i++) {
        pair offered = pair_at(events, i);
        if (!precedes(offered, threshold) || !weight_counts(offered.weight)) continue;
        if (!ours.limit) unpack(sketch->top, sketch->top ? GM_MAX_TOP : texts->limit, &ours);
        size_t index = (size_t)texts->index[rows[i]];
        if (index >= texts->count) return GM_BAD_INDEX;
        struct entry *place = place_for(&ours, offered);
        if (!place) continue;
        int64_t start = texts->starts[index], size = texts->starts[index + 1] - start;
        if (size > GM_MAX_TOP_TEXT) size = GM_MAX_TOP_TEXT;
        put(&ours, place, (struct entry){offered, texts->text + start, (uint8_t)size});
        if (ours.count == ours.limit) threshold = ours.entries[ours.count - 1].pair;
    }
    return ours.limit ? pack(&ours, next) : GM_UNCHANGED;
}

gm_status gm_top_with_sketch(gm_top *top, bool is_empty, const gm_sketch *other, gm_top **next) {
    *next = other->count && !other->top ? NULL : top;
    if (!other->top || (!top && !is_empty)) return GM_UNCHANGED;
    bool is_as_long = top && top->limit <= other->top->limit;
    if (is_as_long && !precedes(pair_of(other->top, 0), threshold_of(top))) return GM_UNCHANGED;
    list ours, theirs;
    unpack(top, other->top->limit, &ours);
    unpack(other->top, ours.limit, &theirs);
    for (unsigned i = 0; i < theirs.count; i++) {
        struct entry *place = place_for(&ours, theirs.entries[i].pair);
        if (place) put(&ours, place, theirs.entries[i]);
    }
    return pack(&ours, next);
}

bool gm_is_valid_top(const gm_top *top, size_t size) {
    if (size < sizeof *top || top->size != size) return false;
    if (!top->count || top->count > top->limit || top->limit > GM_MAX_TOP) return false;
    size_t used = sizeof *top + top->count * (size_t)FIXED_BYTES;
    if (used > size) return false;
    for (size_t i = 0; i < top->count; i++) {
        if (!weight_counts(weights_of(top)[i]) || sizes_of(top)[i] > GM_MAX_TOP_TEXT) return false;
        if (i && !precedes(pair_of(top, i - 1), pair_of(top, i))) return false;
        for (size_t earlier = 0; earlier < i; earlier++)
            if (top->ids[earlier] == top->ids[i]) return false;
        used += sizes_of(top)[i];
    }
    return used == size;
}

unsigned gm_top_limit(const gm_sketch *sketch) {
    return sketch->top ? sketch->top->limit : sketch->count ? 0 : GM_MAX_TOP;
}

size_t gm_copy_top(const gm_sketch *sketch, uint64_t *ids, double *weights, uint8_t *sizes,
                   char *text) {
    const gm_top *top = sketch->top;
    if (!top) return 0;
    size_t count = top->count;
    memcpy(ids, top->ids, count * sizeof *ids);
    memcpy(weights, weights_of(top), count * sizeof *weights);
    memcpy(sizes, sizes_of(top), count);
    memcpy(text, sizes_of(top) + count, top->size - sizeof *top - count * FIXED_BYTES);
    return count;
}
