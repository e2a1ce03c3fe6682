/* A counter has one tally for each log that it has read, and its value is their sum.
 *
 *   log 7, offset:  0  1  2  3  4        value:  5  1  .  2  9   (. is another key's)
 *   one worker has the tally (7, 2, 6), and a later one (7, 5, 17)
 *
 * A tally is a function of its log up to its offset. So a replay skips what lies before that
 * offset, and of two tallies of one log the later wins. Both are idempotent. */
#include "counter.h"

#include <stdlib.h>
#include <string.h>

#include "sketch.h"

/* The place of a log's tally, or where it would go. Most counters have one. */
static uint32_t place_of(const gm_sketch *counter, uint64_t log) {
    uint32_t place = 0;
    while (place < counter->count && tallies_of(counter)[place].log < log) place++;
    return place;
}

static gm_tally tally_of(const gm_sketch *counter, uint64_t log) {
    uint32_t place = place_of(counter, log);
    bool has_one = place < counter->count && tallies_of(counter)[place].log == log;
    return has_one ? tallies_of(counter)[place] : (gm_tally){.log = log};
}

gm_status gm_put_tally(gm_sketch *counter, gm_tally tally) {
    uint32_t place = place_of(counter, tally.log), count = counter->count;
    if (place == count || tallies_of(counter)[place].log != tally.log) {
        size_t capacity = ((count + 1) * sizeof tally + ENTRY_BYTES - 1) / ENTRY_BYTES;
        if (capacity > counter->capacity) {
            void *block = malloc(capacity * ENTRY_BYTES);
            if (!block) return GM_NO_MEMORY;
            if (count) memcpy(block, counter->ids, count * sizeof tally);
            replace_block(counter, block, capacity);
        }
        gm_tally *tallies = tallies_of(counter);
        memmove(tallies + place + 1, tallies + place, (count - place) * sizeof tally);
        counter->count++;
    }
    tallies_of(counter)[place] = tally;
    return GM_CHANGED;
}

gm_status gm_merge_tallies(gm_sketch *target, const gm_sketch *other) {
    gm_status status = GM_UNCHANGED;
    for (uint32_t i = 0; status >= 0 && i < other->count; i++) {
        gm_tally theirs = tallies_of(other)[i];
        if (theirs.offset > tally_of(target, theirs.log).offset)
            status = gm_put_tally(target, theirs);
    }
    return status;
}

gm_status gm_count(gm_sketch **counters, size_t counter_count, const intptr_t *groups,
                   const double *values, const int64_t *offsets, size_t count, uint64_t log,
                   bool *changed, int64_t *grown_bytes) {
    /* A message may have many events, so each is compared with the offset from before this call. */
    struct {
        gm_tally tally;
        int64_t from;
    } *open = calloc(counter_count + 1, sizeof *open);
    if (!open) return GM_NO_MEMORY;
    for (size_t g = 0; g < counter_count; g++) {
        prefetch_ahead(counters + g, counter_count - g, sizeof(gm_tally));
        open[g].tally = tally_of(counters[g], log); /* no other thread changes it */
        open[g].from = open[g].tally.offset;
    }
    gm_status status = GM_UNCHANGED;
    for (size_t i = 0; status >= 0 && i < count; i++) {
        size_t g = (size_t)((const volatile intptr_t *)groups)[i];
        if (g >= counter_count) {
            status = GM_BAD_INDEX;
        } else if (values[i] != 0 && offsets[i] >= open[g].from) {
            open[g].tally.sum += values[i]; /* in the log's order, so batches change no rounding */
            open[g].tally.offset = offsets[i] + 1;
        }
    }
    for (size_t g = 0; status >= 0 && g < counter_count; g++) {
        if (!(changed[g] = open[g].tally.offset > open[g].from)) continue;
        gm_lock(counters[g]);
        *grown_bytes -= (int64_t)allocated_bytes(counters[g]);
        status = gm_put_tally(counters[g], open[g].tally);
        *grown_bytes += (int64_t)allocated_bytes(counters[g]);
        gm_unlock(counters[g]);
    }
    free(open);
    return status;
}

gm_status gm_add_counters(gm_sketch **targets, gm_sketch **sources, size_t count, uint64_t mask,
                          uint64_t part, int64_t later, int64_t *grown_bytes) {
    gm_status status = GM_UNCHANGED;
    for (size_t i = 0; status >= 0 && i < count; i++) {
        gm_lock(targets[i]);
        *grown_bytes -= (int64_t)allocated_bytes(targets[i]);
        for (uint32_t j = 0; status >= 0 && j < sources[i]->count; j++) {
            gm_tally theirs = tallies_of(sources[i])[j];
            gm_tally ours = tally_of(targets[i], (theirs.log & ~mask) | part);
            int64_t offset = (int64_t)((uint64_t)theirs.offset + (uint64_t)later);
            ours.sum += theirs.sum;
            if (offset > ours.offset) ours.offset = offset;
            status = gm_put_tally(targets[i], ours);
        }
        *grown_bytes += (int64_t)allocated_bytes(targets[i]);
        gm_unlock(targets[i]);
    }
    return status;
}

int64_t gm_latest_offset(gm_sketch **counters, size_t count, uint64_t log) {
    int64_t latest = 0;
    for (size_t i = 0; i < count; i++) {
        int64_t offset = tally_of(counters[i], log).offset;
        if (offset > latest) latest = offset;
    }
    return latest;
}
