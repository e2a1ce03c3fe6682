/* Kafka's record batches, format 2. A header's numbers are big-endian, at these bytes:
 *
 *    0 base offset     16 format           23 last offset delta   43 producer
 *    8 length          17 CRC of the rest  27 base timestamp      57 count of records
 *   12 leader's epoch  21 attributes       35 max timestamp       61 the records
 *
 * A record is its length, one unused byte, its timestamp and offset as deltas, its key, its value
 * and its headers. Its numbers are zigzag varints, and a key or value follows its size. The
 * headers are their count, then each one's name and value. */
#include <string.h>

#include "ingest.h"

enum { UNCOUNTED_BYTES = 12, FORMAT_AT = 16, CHECKED_FROM = 21, LOG_APPEND_TIME = 0x08 };

/* The signed big-endian number of `size` bytes at `place`. It loads the eight bytes that end where
 * the number ends, so place + size must be at least 8. */
static int64_t number_at(const uint8_t *header, int place, int size) {
    uint64_t word;
    memcpy(&word, header + place + size - 8, 8);
    int unused = 64 - 8 * size;
    return (int64_t)(__builtin_bswap64(word) << unused) >> unused;
}

/* Signed overflow is undefined in C. This sum wraps around, as it does in the broker's Java. */
static int64_t add(int64_t a, int64_t b) { return (int64_t)((uint64_t)a + (uint64_t)b); }

int64_t gm_list_batches(const uint8_t *bytes, size_t size, gm_batch *batches) {
    int64_t count = 0;
    for (int64_t at = 0; (int64_t)size - at >= UNCOUNTED_BYTES;) {
        const uint8_t *header = bytes + at;
        int64_t length = UNCOUNTED_BYTES + number_at(header, 8, 4);
        if (length > (int64_t)size - at) break;
        if (length <= FORMAT_AT) return GM_CORRUPT;
        if (header[FORMAT_AT] < 2) return GM_OLD_FORMAT;
        if (length < GM_MIN_BATCH_BYTES) return GM_CORRUPT;
        uint32_t crc = gm_crc32c(header + CHECKED_FROM, (size_t)length - CHECKED_FROM);
        if (crc != (uint32_t)number_at(header, 17, 4)) return GM_WRONG_CRC;
        batches[count++] = (gm_batch){
            .start = at + GM_MIN_BATCH_BYTES,
            .end = at + length,
            .count = number_at(header, 57, 4),
            .base_offset = number_at(header, 0, 8),
            .next_offset = add(number_at(header, 0, 8), number_at(header, 23, 4) + 1),
            .base_timestamp = number_at(header, 27, 8),
            .max_timestamp = number_at(header, 35, 8),
            .producer = number_at(header, 43, 8),
            .attributes = number_at(header, 21, 2),
        };
        at += length;
    }
    return count;
}

typedef struct {
    const uint8_t *bytes;
    int64_t at, end;
} cursor;

static inline bool read_varint(cursor *in, int64_t *number) {
    uint64_t zigzag = 0;
    for (int shift = 0; shift < 64 && in->at < in->end; shift += 7) {
        uint8_t byte = in->bytes[in->at++];
        zigzag |= (uint64_t)(byte & 0x7f) << shift;
        if (byte < 0x80) {
            *number = (int64_t)(zigzag >> 1 ^ -(zigzag & 1));
            return true;
        }
    }
    return false;
}

/* Each record's place depends on the one before, so without this each would wait for memory. */
static inline void prefetch_later(const cursor *in, int64_t from) {
    enum { AHEAD_BYTES = 4096, LINE_BYTES = 64, MOST_BYTES = 512 };
    for (int64_t at = from; at < in->at && at < from + MOST_BYTES; at += LINE_BYTES)
        __builtin_prefetch((const void *)((uintptr_t)in->bytes + at + AHEAD_BYTES));
}

static inline bool read_span(cursor *in, int64_t *start, int64_t *size) {
    if (!read_varint(in, size) || *size > in->end - in->at) return false;
    *start = in->at;
    if (*size < 0)
        *size = -1;
    else
        in->at += *size;
    return true;
}

size_t gm_bound_batches(const uint8_t *bytes, size_t size, gm_batch *batches, size_t batch_count) {
    cursor in = {bytes, 0, (int64_t)size};
    for (size_t b = 0; b < batch_count; b++) {
        int64_t first = in.at, start, length;
        for (int64_t left = batches[b].count; left > 0; left--) {
            if (!read_span(&in, &start, &length) || length < 0) return b;
            prefetch_later(&in, start);
        }
        if (in.at == in.end || bytes[in.at] != GM_AFTER_BATCH) return b;
        batches[b].start = first;
        batches[b].end = in.at++;
    }
    return batch_count;
}

/* Few streams use a record's headers, so they are stepped over unread. */
static inline bool read_record(cursor *in, const gm_batch *batch, gm_message *message) {
    int64_t start, size, time_delta, offset_delta;
    if (!read_span(in, &start, &size)) return false;
    prefetch_later(in, start);
    cursor record = {in->bytes, start + 1, start + size};
    if (!read_varint(&record, &time_delta) || !read_varint(&record, &offset_delta)) return false;
    message->offset = add(batch->base_offset, offset_delta);
    message->timestamp = batch->attributes & LOG_APPEND_TIME
                             ? batch->max_timestamp
                             : add(batch->base_timestamp, time_delta);
    if (!read_span(&record, &message->key_start, &message->key_size) ||
        !read_span(&record, &message->value_start, &message->value_size))
        return false;
    message->headers_size = record.end - record.at;
    return message->headers_size > 0;
}

int64_t gm_list_messages(const uint8_t *bytes, const gm_batch *batches, size_t batch_count,
                         int64_t position, gm_message *messages, size_t room) {
    size_t count = 0;
    for (const gm_batch *batch = batches; batch < batches + batch_count; batch++) {
        cursor in = {bytes, batch->start, batch->end};
        for (int64_t left = batch->count; left > 0; left--) {
            if (count == room || !read_record(&in, batch, &messages[count])) return GM_CORRUPT;
            if (messages[count].offset >= position) position = add(messages[count++].offset, 1);
        }
        if (in.at != in.end) return GM_CORRUPT;
    }
    return (int64_t)count;
}

/* Brokers refuse malformed headers. If one arrives all the same, the search ends there. */
static gm_span last_header(cursor in, const uint8_t *name, size_t name_size) {
    gm_span found = {in.at, -1}, key, value;
    int64_t left;
    if (!read_varint(&in, &left)) return found;
    for (; left > 0; left--) {
        if (!read_span(&in, &key.start, &key.size) || !read_span(&in, &value.start, &value.size))
            break;
        if (key.size == (int64_t)name_size && !memcmp(in.bytes + key.start, name, name_size))
            found = value;
    }
    return found;
}

void gm_find_header(const uint8_t *bytes, const gm_message *messages, size_t message_count,
                    const uint8_t *name, size_t name_size, gm_span *values) {
    for (size_t i = 0; i < message_count; i++) {
        const gm_message *message = &messages[i];
        int64_t start = message->value_start + (message->value_size < 0 ? 0 : message->value_size);
        cursor headers = {bytes, start, start + message->headers_size};
        values[i] = last_header(headers, name, name_size);
    }
}
