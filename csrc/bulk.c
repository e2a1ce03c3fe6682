/* Many sketches in one call, so that Python does nothing per event and little per sketch.
 * Only one sketch is locked at a time. */
#include <stdlib.h>
#include <string.h>

#include "sketch.h"

/* A counting sort of the events by group. `ends` must be zeroed; group g then ends at ends[g].
 * Another thread can overwrite `groups` during the call, so each is read once, into `seen`.
 * If `rows` is given, it gets the place that each event had. */
static bool sort_by_group(gm_events events, const volatile intptr_t *groups, size_t group_count,
                          size_t *seen, size_t *ends, uint64_t *ids, double *weights,
                          size_t *rows) {
    for (size_t i = 0; i < events.count; i++) {
        seen[i] = (size_t)groups[i];
        if (seen[i] >= group_count) return false;
        ends[seen[i]]++;
    }
    for (size_t g = 0, start = 0; g < group_count; g++) {
        size_t size = ends[g];
        ends[g] = start;
        start += size;
    }
    for (size_t i = 0; i < events.count; i++) {
        size_t place = ends[seen[i]]++;
        ids[place] = events.ids[i];
        weights[place] = events.weights[i];
        if (rows) rows[place] = i;
    }
    return true;
}

enum { LEVELS_BYTES = 1040 };

gm_status gm_fold(gm_sketch **sketches, size_t sketch_count, const intptr_t *groups,
                  const uint64_t *ids, const double *weights, size_t count,
                  const gm_id_texts *texts, bool *changed, int64_t *grown_bytes) {
    gm_events events = {ids, weights, count, false};
    if (count == 0) return GM_UNCHANGED;
    if (gm_total_weight(events) < 0) return GM_BAD_WEIGHT;

    size_t indices = (texts ? 2 : 1) * count + sketch_count;
    uint64_t *sorted_ids = malloc(count * ENTRY_BYTES + indices * sizeof(size_t));
    if (!sorted_ids) return GM_NO_MEMORY;
    double *sorted_weights = (double *)(sorted_ids + count);
    size_t *seen = (size_t *)(sorted_weights + count), *ends = seen + count;
    size_t *rows = texts ? ends + sketch_count : NULL;
    memset(ends, 0, sketch_count * sizeof *ends);

    gm_status status = GM_UNCHANGED;
    if (!sort_by_group(events, groups, sketch_count, seen, ends, sorted_ids, sorted_weights, rows))
        status = GM_BAD_INDEX;
    for (size_t g = 0, start = 0; status >= 0 && g < sketch_count; start = ends[g++]) {
        prefetch_ahead(sketches + g, sketch_count - g, SMALL_SKETCH_BYTES);
        gm_sketch *sketch = sketches[g];
        gm_lock(sketch);
        *grown_bytes -= (int64_t)allocated_bytes(sketch);
        gm_events own = {sorted_ids + start, sorted_weights + start, ends[g] - start, false};
        gm_top *top = NULL;
        if (texts) status = gm_top_with_events(sketch, own, rows + start, texts, &top);
        if (status >= 0) status = gm_replace_top(sketch, top, gm_add_events(sketch, own));
        *grown_bytes += (int64_t)allocated_bytes(sketch);
        gm_unlock(sketch);
        changed[g] = status == GM_CHANGED;
    }
    free(sorted_ids);
    return status;
}

/* `target` is not locked, so no other thread may see it yet. The pairs of exact sketches are pooled
 * and added in large batches, which costs far less than adding each sketch by itself. */
gm_status gm_union(gm_sketch *target, gm_sketch **sketches, size_t sketch_count) {
    for (size_t i = 0; i < sketch_count; i++)
        if (!compatible(target, sketches[i])) return GM_INCOMPATIBLE;
    if (sketch_count == 0) return GM_UNCHANGED;

    size_t room = target->k * (sketch_count < 32 ? sketch_count : 32), pooled = 0;
    uint64_t *ids = malloc(room * ENTRY_BYTES);
    if (!ids) return GM_NO_MEMORY;
    double *weights = (double *)(ids + room);

    gm_status status = GM_UNCHANGED;
    for (size_t i = 0; status >= 0 && i < sketch_count; i++) {
        prefetch_ahead(sketches + i, sketch_count - i,
                       target->compact ? LEVELS_BYTES : SMALL_SKETCH_BYTES);
        gm_sketch *sketch = sketches[i];
        gm_lock(sketch);
        if (sketch->compact && !target->compact) status = gm_compact(target);
        if (status >= 0 && (target->top || sketch->top)) {
            gm_top *top;
            status = gm_top_with_sketch(target->top, !target->count && !pooled, sketch, &top);
            if (status >= 0) gm_replace_top(target, top, status);
        }
        if (status >= 0 && sketch->estimating) {
            status = gm_add_sketch(target, sketch);
        } else if (status >= 0 && sketch->count) {
            memcpy(ids + pooled, sketch->ids, sketch->count * sizeof *ids);
            memcpy(weights + pooled, values_of(sketch), sketch->count * sizeof *weights);
            pooled += sketch->count;
        }
        gm_unlock(sketch);
        if (status >= 0 && (i + 1 == sketch_count || pooled + target->k > room)) {
            status = gm_add_events(target, (gm_events){ids, weights, pooled, false});
            pooled = 0;
        }
    }
    free(ids);
    return status;
}

/* Sketch i takes the events from starts[i] up to starts[i + 1], as in a CSR matrix. */
gm_status gm_update_rows(gm_sketch **sketches, size_t sketch_count, const intptr_t *starts,
                         const uint64_t *ids, const double *weights, size_t count) {
    gm_status status = GM_UNCHANGED;
    size_t start = (size_t)starts[0];
    for (size_t i = 0; status >= 0 && i < sketch_count; i++) {
        size_t end = (size_t)((const volatile intptr_t *)starts)[i + 1];
        if (start > end || end > count) return GM_BAD_INDEX;
        status = gm_update(sketches[i], ids + start, weights + start, end - start, false);
        start = end;
    }
    return status;
}
