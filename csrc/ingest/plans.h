/* What the scanners of Avro and Protobuf share: varints, cells, and the loop over messages.
 *
 * Each follows a plan that Python has compiled from the writer's schema. Like the JSON scanner they
 * never reject a message. They leave to the full reader any that is invalid or unusual, and so they
 * also check the fields that they skip. */
#ifndef GM_PLANS_H
#define GM_PLANS_H

#include "texts.h"

enum { MAX_PLAN_DEPTH = 32 };

typedef struct {
    const gm_plan *plan;
    const gm_column *columns;
    size_t event;
    int64_t records_left; /* Records can be empty, so a message's size does not bound its time. */
    int64_t values_left;  /* of records, their fields whether set or not, and array items */
    bool is_too_deep;
} cursor;

typedef place (*body_reader)(place at, place end, cursor *c);

INLINE place read_varint(place at, place end, uint64_t *number) {
    if (at < end && *at < 0x80) {
        *number = *at;
        return at + 1;
    }
    *number = 0;
    for (int shift = 0; at < end && shift < 64; shift += 7) {
        uint64_t byte = *at++;
        *number |= (byte & 0x7f) << shift;
        if (byte < 0x80) return shift == 63 && byte > 1 ? NULL : at;
    }
    return NULL;
}

INLINE int64_t unzigzag(uint64_t number) { return (int64_t)(number >> 1 ^ -(number & 1)); }

INLINE place read_fixed(place at, place end, void *value, size_t size) {
    if ((size_t)(end - at) < size) return NULL;
    memcpy(value, at, size);
    return at + size;
}

INLINE bool is_utf8(place at, place end) {
    uint64_t marks = 0;
    place from = at;
    if (end - at >= WORD_BYTES) {
        for (; end - at > WORD_BYTES; at += WORD_BYTES) marks |= word_before(at + WORD_BYTES);
        marks |= word_before(end);
    } else {
        while (at < end) marks |= *at++;
    }
    if (!(marks & EACH_BYTE(0x80))) return true;
    while (from && from < end) from = *from < 0x80 ? from + 1 : skip_utf8(from, end);
    return from != NULL;
}

/* ---- Cells. Each of these does nothing for a step that has no column. ---- */

INLINE void put_number(const cursor *c, const gm_step *step, gm_kind kind, int64_t number) {
    if (step->column < 0) return;
    c->columns[step->column].kinds[c->event] = kind;
    c->columns[step->column].numbers[c->event] = number;
}

INLINE void put_float(const cursor *c, const gm_step *step, double value) {
    int64_t bits;
    memcpy(&bits, &value, sizeof bits);
    put_number(c, step, GM_FLOAT, bits);
}

INLINE void put_text(const cursor *c, const gm_step *step, gm_kind kind, place text, size_t size) {
    if (step->column < 0) return;
    const gm_column *column = &c->columns[step->column];
    memcpy(column->text + column->offsets[c->event], text, size);
    column->offsets[c->event + 1] = column->offsets[c->event] + (int32_t)size;
    column->kinds[c->event] = kind;
}

/* A GM_OP_SYMBOL has its text in the plan, from `least` up to `most`. */
INLINE void put_symbol(const cursor *c, const gm_step *step, const gm_step *symbol) {
    put_text(c, step, GM_TEXT, c->plan->text + symbol->least,
             (size_t)(symbol->most - symbol->least));
}

INLINE int64_t scan_with(body_reader read, const uint8_t *bytes, const gm_message *messages,
                         size_t message_count, const gm_plan *plan, const gm_column *columns,
                         int8_t *outcomes) {
    cursor c = {.plan = plan, .columns = columns};
    for (size_t i = 0; i < plan->column_count; i++) columns[i].offsets[0] = 0;
    for (size_t m = 0; m < message_count; m++) {
        prefetch_message(bytes, messages + m, message_count - m);
        place start = bytes + messages[m].value_start;
        int64_t size = messages[m].value_size;
        if (size < (int64_t)plan->prefix_size || memcmp(start, plan->prefix, plan->prefix_size)) {
            outcomes[m] = GM_OTHER_PREFIX;
            continue;
        }
        for (size_t i = 0; i < plan->column_count; i++) {
            columns[i].kinds[c.event] = GM_ABSENT;
            columns[i].offsets[c.event + 1] = columns[i].offsets[c.event];
        }
        c.records_left = 1024 + 8 * size;
        c.is_too_deep = false;
        c.values_left = plan->max_message_values;
        bool is_taken = size <= plan->max_message_bytes &&
                        read(start + plan->prefix_size, start + size, &c) == start + size &&
                        c.values_left >= 0;
        outcomes[m] = is_taken ? GM_TAKEN : c.is_too_deep ? GM_LEFT_TOO_DEEP : GM_LEFT;
        c.event += is_taken;
    }
    return (int64_t)c.event;
}

#endif
