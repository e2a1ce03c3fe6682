/* A sketch's heaviest ids, with their text. An id has its largest weight, so the heaviest ids of a
 * union are among those of its parts, and these lists merge exactly.
 *
 * A list is always the true one, or absent: a sketch that has taken any id without its text has
 * none, and neither has any union with it. */
#ifndef GM_TOP_H
#define GM_TOP_H

#include <stdlib.h>

#include "events.h"

/* One block, which is never changed and is also the serialised form. After this header come
 * `count` id codes, their weights, a byte with the size of each text, and the texts. The heaviest
 * id is first, and of equal ones that with the lowest code. */
struct gm_top {
    uint32_t size;
    uint16_t limit, count;
    uint64_t ids[];
};

static inline size_t top_bytes(const gm_top *top) { return top ? top->size : 0; }

/* A list is made anew at each change. In whole steps, the new one mostly fits a block just freed,
 * which malloc hands back at once and from the cache. */
static inline size_t room_for_top(size_t size) { return (size + 8 + 127) / 128 * 128 - 8; }

static inline size_t top_room(const gm_top *top) { return top ? room_for_top(top->size) : 0; }

/* These two put in `*next` the list that a sketch is to have. That may be the one that it has.
 * Event i has the text of row rows[i]. */
gm_status gm_top_with_events(const gm_sketch *sketch, gm_events events, const size_t *rows,
                             const gm_id_texts *texts, gm_top **next);
gm_status gm_top_with_sketch(gm_top *top, bool is_empty, const gm_sketch *other, gm_top **next);

/* Gives a sketch that list, unless `status` is an error. Returns the status of both changes. */
static inline gm_status gm_replace_top(gm_sketch *sketch, gm_top *next, gm_status status) {
    if (next == sketch->top) return status;
    free(status < 0 ? next : sketch->top);
    if (status < 0) return status;
    sketch->top = next;
    return GM_CHANGED;
}

bool gm_is_valid_top(const gm_top *top, size_t size);

#endif
