/* Merging, for each kind of stored value. It is idempotent for all of them. */
#include "counter.h"
#include "sketch.h"

static gm_status merge_sketch(gm_sketch *target, const gm_sketch *other) {
    gm_top *top = NULL;
    gm_status compacted = other->compact ? gm_compact(target) : GM_UNCHANGED, status = compacted;
    if (status >= 0 && (target->top || other->top))
        status = gm_top_with_sketch(target->top, !target->count, other, &top);
    if (status >= 0) status = gm_replace_top(target, top, gm_add_sketch(target, other));
    return status == GM_UNCHANGED ? compacted : status;
}

gm_status gm_merge(gm_sketch *target, gm_sketch *other) {
    if (target == other) return GM_UNCHANGED;
    if (!compatible(target, other)) return GM_INCOMPATIBLE;
    gm_lock_both(target, other);
    gm_status status =
        is_counter(target) ? gm_merge_tallies(target, other) : merge_sketch(target, other);
    gm_unlock_both(target, other);
    return status;
}
