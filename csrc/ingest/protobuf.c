/* Copies the wanted fields of Protobuf messages into columns. A plan has a step for each field of
 * each message type. A message in which a wanted field or its oneof comes twice is left. */
#include "plans.h"

enum { VARINT = 0, EIGHT_BYTES = 1, SIZED = 2, FOUR_BYTES = 5, MAX_TAG_BYTES = 5, MAX_DIGITS = 20 };

static const int64_t MIN_SECONDS = -62135596800, MAX_SECONDS = 253402300799; /* years 1 to 9999 */

static const uint8_t WIRE_TYPES[GM_OP_COUNT] = {
    [GM_OP_FIXED64] = EIGHT_BYTES, [GM_OP_SFIXED64] = EIGHT_BYTES, [GM_OP_DOUBLE] = EIGHT_BYTES,
    [GM_OP_FIXED32] = FOUR_BYTES,  [GM_OP_SFIXED32] = FOUR_BYTES,  [GM_OP_FLOAT] = FOUR_BYTES,
    [GM_OP_STRING] = SIZED,        [GM_OP_BYTES] = SIZED,          [GM_OP_RECORD] = SIZED,
    [GM_OP_TIMESTAMP] = SIZED,
};

/* Steps over a value. `*bits` gets it, or the size of the bytes that end where this stops. */
INLINE place read_wire(place at, place end, unsigned type, uint64_t *bits) {
    *bits = 0;
    switch (type) {
    case VARINT: return read_varint(at, end, bits);
    case EIGHT_BYTES: return read_fixed(at, end, bits, 8);
    case FOUR_BYTES: return read_fixed(at, end, bits, 4);
    case SIZED: {
        place start = at;
        if (!(at = read_varint(at, end, bits)) || at - start > MAX_TAG_BYTES) return NULL;
        return *bits <= (uint64_t)(end - at) ? at + *bits : NULL;
    }
    default: return NULL;
    }
}

static void put_unsigned(const cursor *c, const gm_step *step, uint64_t number) {
    uint8_t digits[MAX_DIGITS], *first = digits + MAX_DIGITS;
    if (number <= INT64_MAX) {
        put_number(c, step, GM_INTEGER, (int64_t)number);
        return;
    }
    for (; number; number /= 10) *--first = '0' + number % 10;
    put_text(c, step, GM_LONG_INTEGER, first, (size_t)(digits + MAX_DIGITS - first));
}

/* google.protobuf.Timestamp, as microseconds. */
static bool put_timestamp(const cursor *c, const gm_step *step, place at, place end) {
    uint64_t seconds = 0, nanos = 0;
    if (at < end && *at == (1 << 3 | VARINT)) at = read_varint(at + 1, end, &seconds);
    if (at && at < end && *at == (2 << 3 | VARINT)) at = read_varint(at + 1, end, &nanos);
    if (at != end || (int64_t)seconds < MIN_SECONDS || (int64_t)seconds > MAX_SECONDS) return false;
    if (nanos >= 1000000000) return false;
    put_number(c, step, GM_INTEGER, (int64_t)seconds * 1000000 + (int64_t)nanos / 1000);
    return true;
}

/* A number that has the wire's bits. Zero bits are also the value of a field that is not set. */
static bool put_scalar(const cursor *c, const gm_step *step, uint64_t bits) {
    uint32_t low = (uint32_t)bits;
    float narrow;
    switch (step->op) {
    case GM_OP_BOOLEAN: put_number(c, step, GM_BOOLEAN, bits != 0); break;
    case GM_OP_INT32:
    case GM_OP_SFIXED32: put_number(c, step, GM_INTEGER, (int32_t)low); break;
    case GM_OP_UINT32:
    case GM_OP_FIXED32: put_number(c, step, GM_INTEGER, low); break;
    case GM_OP_SINT32: put_number(c, step, GM_INTEGER, unzigzag(low)); break;
    case GM_OP_INT64:
    case GM_OP_SFIXED64: put_number(c, step, GM_INTEGER, (int64_t)bits); break;
    case GM_OP_UINT64:
    case GM_OP_FIXED64: put_unsigned(c, step, bits); break;
    case GM_OP_SINT64: put_number(c, step, GM_INTEGER, unzigzag(bits)); break;
    case GM_OP_DOUBLE: put_number(c, step, GM_FLOAT, (int64_t)bits); break;
    case GM_OP_FLOAT:
        memcpy(&narrow, &low, sizeof narrow);
        put_float(c, step, narrow);
        break;
    case GM_OP_ENUM:
        for (const gm_step *symbol = &c->plan->steps[step->first], *end = symbol + step->count;
             symbol < end; symbol++)
            if (symbol->number == (int32_t)low) {
                put_symbol(c, step, symbol);
                return true;
            }
        return false;
    default: return false;
    }
    return true;
}

static bool read_message(place at, place end, cursor *c, const gm_step *message, int depth);

/* A value that ends at `at`. */
INLINE bool take(place at, uint64_t bits, cursor *c, const gm_step *field, int depth) {
    switch (field->op) {
    case GM_OP_LEAVE: return false;
    case GM_OP_RECORD: return read_message(at - bits, at, c, field, depth + 1);
    case GM_OP_TIMESTAMP: return put_timestamp(c, field, at - bits, at);
    case GM_OP_STRING:
    case GM_OP_BYTES:
        put_text(c, field, GM_TEXT, at - bits, bits);
        return field->op == GM_OP_BYTES || is_utf8(at - bits, at);
    default: return field->column < 0 || put_scalar(c, field, bits);
    }
}

static bool is_packed(place at, place end, cursor *c, const gm_step *field) {
    if (!field->is_repeated || field->op == GM_OP_LEAVE) return false;
    for (uint64_t bits; at && at < end; c->values_left--)
        at = read_wire(at, end, WIRE_TYPES[field->op], &bits);
    return at != NULL;
}

static bool read_message(place at, place end, cursor *c, const gm_step *message, int depth) {
    const gm_step *fields = &c->plan->steps[message->first];
    uint64_t seen = 0, tag, bits;
    c->is_too_deep = depth > MAX_PLAN_DEPTH;
    if (c->is_too_deep) return false;
    put_number(c, message, GM_BOOLEAN, true);
    c->values_left -= 1 + (int64_t)message->count;
    /* Each wanted field begins as one that is not set. */
    for (uint32_t i = 0; i < message->count; i++) {
        if (fields[i].column < 0) continue;
        if (fields[i].has_presence)
            put_number(c, &fields[i], GM_NULL, 0);
        else if (!take(at, 0, c, &fields[i], depth))
            return false;
    }
    /* Fields are in the order of their numbers, and writers keep to that. */
    for (uint32_t next = 0; at < end;) {
        place start = at;
        if (!(at = read_varint(at, end, &tag)) || at - start > MAX_TAG_BYTES) return false;
        if (tag > UINT32_MAX || tag < 8 || !(at = read_wire(at, end, tag & 7, &bits))) return false;
        int32_t number = (int32_t)(tag >> 3);
        if (next == message->count || fields[next].number > number) next = 0;
        while (next < message->count && fields[next].number < number) next++;
        if (next == message->count || fields[next].number != number) continue;

        const gm_step *field = &fields[next];
        if (seen & field->bit) return false;
        seen |= field->bit;
        c->values_left -= field->is_repeated;
        bool is_valid = (tag & 7) == WIRE_TYPES[field->op]
                            ? take(at, bits, c, field, depth)
                            : (tag & 7) == SIZED && is_packed(at - bits, at, c, field);
        if (!is_valid) return false;
    }
    return true;
}

static place read_body(place at, place end, cursor *c) {
    return read_message(at, end, c, c->plan->steps, 0) ? end : NULL;
}

int64_t gm_scan_protobuf(const uint8_t *bytes, const gm_message *messages, size_t message_count,
                         const gm_plan *plan, const gm_column *columns, int8_t *outcomes) {
    return scan_with(read_body, bytes, messages, message_count, plan, columns, outcomes);
}
