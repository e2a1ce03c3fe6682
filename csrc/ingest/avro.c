/* Copies the wanted fields of Avro messages into columns. A body has no tags, only values in the
 * order of its schema, so a plan has a step for every type in that. */
#include "plans.h"

enum { UUID_BYTES = 36, EXACT_FLOAT_BITS = 53 };

INLINE place read_long(place at, place end, int64_t *number) {
    uint64_t encoded;
    at = read_varint(at, end, &encoded);
    *number = unzigzag(encoded);
    return at;
}

/* Steps over bytes that have their size before them, or the fixed size `least`. */
INLINE place read_span(place at, place end, const gm_step *step, place *start) {
    int64_t size = step->least;
    if (size < 0 && !(at = read_long(at, end, &size))) return NULL;
    *start = at;
    return size < 0 || size > end - at ? NULL : at + size;
}

/* Whether the text is already in the form that the full reader would give it. */
static bool is_plain_uuid(place text, place end) {
    if (end - text != UUID_BYTES) return false;
    bool is_plain = true;
    for (int i = 0; i < UUID_BYTES; i++) {
        bool is_digit = (uint8_t)(text[i] - '0') < 10 || (uint8_t)(text[i] - 'a') < 6;
        is_plain &= i == 8 || i == 13 || i == 18 || i == 23 ? text[i] == '-' : is_digit;
    }
    return is_plain;
}

/* A big-endian integer over `most`, a power of ten. Where a float holds both exactly, their
 * quotient is the float nearest to the decimal. */
static bool put_decimal(const cursor *c, const gm_step *step, place at, place end) {
    int64_t unscaled = at < end && *at >= 0x80 ? -1 : 0, limit = (int64_t)1 << EXACT_FLOAT_BITS;
    for (; at < end; at++) {
        unscaled = unscaled * 256 + *at;
        if (unscaled >= limit || unscaled <= -limit) return false;
    }
    if (unscaled % step->most)
        put_float(c, step, (double)unscaled / (double)step->most);
    else
        put_number(c, step, GM_INTEGER, unscaled / step->most);
    return true;
}

static place read_nested(place at, place end, cursor *c, const gm_step *step, int depth);

INLINE place read_value(place at, place end, cursor *c, const gm_step *step, int depth) {
    int64_t number;
    place start;
    if (step->op == GM_OP_UNION) {
        if (!(at = read_long(at, end, &number)) || (uint64_t)number >= step->count) return NULL;
        step = &c->plan->steps[step->first + number];
    }
    switch (step->op) {
    case GM_OP_NULL: put_number(c, step, GM_NULL, 0); return at;
    case GM_OP_BOOLEAN:
        if (at == end || *at > 1) return NULL;
        put_number(c, step, GM_BOOLEAN, *at);
        return at + 1;
    case GM_OP_SINT64:
        if (!(at = read_long(at, end, &number))) return NULL;
        put_number(c, step, GM_INTEGER, number);
        return number < step->least || number > step->most ? NULL : at;
    case GM_OP_FLOAT: {
        float value;
        if ((at = read_fixed(at, end, &value, sizeof value))) put_float(c, step, value);
        return at;
    }
    case GM_OP_DOUBLE: {
        double value;
        if ((at = read_fixed(at, end, &value, sizeof value))) put_float(c, step, value);
        return at;
    }
    case GM_OP_STRING:
    case GM_OP_UUID:
    case GM_OP_BYTES:
        if (!(at = read_span(at, end, step, &start))) return NULL;
        if (step->op == GM_OP_STRING && !is_utf8(start, at)) return NULL;
        if (step->op == GM_OP_UUID && !is_plain_uuid(start, at)) return NULL;
        put_text(c, step, GM_TEXT, start, (size_t)(at - start));
        return at;
    case GM_OP_DECIMAL:
        if (!(at = read_span(at, end, step, &start))) return NULL;
        return put_decimal(c, step, start, at) ? at : NULL;
    case GM_OP_ENUM:
        if (!(at = read_long(at, end, &number)) || (uint64_t)number >= step->count) return NULL;
        put_symbol(c, step, &c->plan->steps[step->first + number]);
        return at;
    default: return read_nested(at, end, c, step, depth + 1);
    }
}

/* A map is planned as an array of records, each a string and a value. */
static place read_nested(place at, place end, cursor *c, const gm_step *step, int depth) {
    const gm_step *inner = &c->plan->steps[step->first];
    c->is_too_deep = depth > MAX_PLAN_DEPTH;
    if (c->is_too_deep || --c->records_left < 0) return NULL;
    if (step->op == GM_OP_RECORD) {
        put_number(c, step, GM_BOOLEAN, true);
        c->values_left -= 1 + (int64_t)step->count;
        for (uint32_t i = 0; at && i < step->count; i++)
            at = read_value(at, end, c, inner++, depth);
        return at;
    }
    if (step->op != GM_OP_ARRAY) return NULL;
    for (int64_t count, size; (at = read_long(at, end, &count)) && count;) {
        if (count < 0 && !(at = read_long(at, end, &size))) return NULL;
        uint64_t items = count < 0 ? -(uint64_t)count : (uint64_t)count;
        if (items > (uint64_t)(end - at)) return NULL;
        c->values_left -= (int64_t)items;
        while (items--)
            if (!(at = read_value(at, end, c, inner, depth))) return NULL;
    }
    return at;
}

static place read_body(place at, place end, cursor *c) {
    return read_value(at, end, c, c->plan->steps, 0);
}

int64_t gm_scan_avro(const uint8_t *bytes, const gm_message *messages, size_t message_count,
                     const gm_plan *plan, const gm_column *columns, int8_t *outcomes) {
    return scan_with(read_body, bytes, messages, message_count, plan, columns, outcomes);
}
