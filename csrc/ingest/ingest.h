/* From fetched bytes to columns. build_ffi.py gives cffi this file without its preprocessor lines.
 *
 *   batches.c   Kafka's record batches to a table of messages
 *   records.c   the other way: the records of a batch that is to be written
 *   crc32c.c    their checksum
 *   json.c      JSON messages to a column for each wanted field, over numbers.h and texts.h
 *   avro.c      the same for Avro, over plans.h
 *   protobuf.c  and for Protobuf
 *   lines.c     a file's text to lines, and delimited lines to columns
 *
 * Nothing here allocates or keeps state. Fetched bytes may be anything, and every read of them is
 * checked. The caller's arrays of batches, messages, paths, steps and columns are trusted. */
#ifndef GM_INGEST_H
#define GM_INGEST_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { GM_CORRUPT = -1, GM_WRONG_CRC = -2, GM_OLD_FORMAT = -3, GM_NO_ROOM = -4 };

/* A record batch's header. Its records, which may be compressed, lie from `start` to `end`. */
typedef struct {
    int64_t start, end, count;
    int64_t base_offset, next_offset;
    int64_t base_timestamp, max_timestamp;
    int64_t producer, attributes;
} gm_batch;

/* Where a message's parts lie in the fetched bytes. A size of -1 stands for null. The headers
 * follow the value, still encoded. */
typedef struct {
    int64_t offset, timestamp;
    int64_t key_start, key_size;
    int64_t value_start, value_size;
    int64_t headers_size;
} gm_message;

typedef struct {
    int64_t start, size;
} gm_span;

/* batches.c. The two that list return how many they found, or an error. */
enum { GM_MIN_BATCH_BYTES = 61, GM_MIN_RECORD_BYTES = 7 };
/* A fetch can end in the middle of a batch, which is then left out. `batches` must have room for
 * size / GM_MIN_BATCH_BYTES entries. */
int64_t gm_list_batches(const uint8_t *bytes, size_t size, gm_batch *batches);
/* For batches that were decompressed as one stream, with the byte GM_AFTER_BATCH after each. Sets
 * `start` and `end` up to the first that is cut off or malformed, and returns how many those are.
 */
enum { GM_AFTER_BATCH = 1 }; /* as a record's length it is -1 */
size_t gm_bound_batches(const uint8_t *bytes, size_t size, gm_batch *batches, size_t batch_count);
/* The batches must have been decompressed. Messages before offset `position` are left out. */
int64_t gm_list_messages(const uint8_t *bytes, const gm_batch *batches, size_t batch_count,
                         int64_t position, gm_message *messages, size_t room);
/* Gives each message's last header of this name. The size is -1 if it is null or there is none. */
void gm_find_header(const uint8_t *bytes, const gm_message *messages, size_t message_count,
                    const uint8_t *name, size_t name_size, gm_span *values);

/* records.c. Key i is the prefix and then the bytes from key_starts[i] up to key_starts[i + 1]. */
typedef struct {
    const char *prefix;
    int64_t prefix_size;
    size_t count;
    const char *keys;
    const int64_t *key_starts;
    const char *values;
    const int64_t *value_starts;
} gm_records;
/* Appends records from `first` on to the `used` bytes of a batch, and returns the index of the
 * first that has no room. `offset_delta` is how many records the batch already has. */
size_t gm_write_records(gm_records records, size_t first, int64_t offset_delta, uint8_t *batch,
                        int64_t room, int64_t *used);

/* crc32c.c */
uint32_t gm_crc32c(const uint8_t *bytes, size_t size);
uint32_t gm_crc32c_portable(const uint8_t *bytes, size_t size);

/* json.c */
enum { GM_MAX_PATHS = 64, GM_TEXT_SLACK = 16 };
typedef enum {
    GM_ABSENT,
    GM_NULL,
    GM_INTEGER,
    GM_FLOAT,
    GM_TEXT,
    GM_LONG_INTEGER,
    GM_BOOLEAN,
    GM_OBJECT /* Its number is the event whose text is the object's JSON: this or an earlier one. */
} gm_kind;

/* A wanted field's dotted path, such as a.b.c, or one of its prefixes, a and a.b. */
typedef struct {
    const char *text;
    size_t size;
    uint64_t longer; /* a bit for each path that has this one as a prefix */
} gm_path;

/* One field of every event. */
typedef struct {
    uint8_t *kinds;   /* a gm_kind for each event */
    int64_t *numbers; /* an integer, the bits of a float, or 1 for true and 0 for false */
    int32_t *offsets; /* Arrow's layout, for texts and the digits of long integers */
    uint8_t *text;    /* as large as all the messages, and GM_TEXT_SLACK more */
} gm_column;

typedef struct {
    /* paths[i] fills columns[i]; prefixes, and paths only to watch for, follow */
    const gm_path *paths;
    size_t path_count;
    const gm_column *columns;
    size_t column_count;
    size_t room; /* how many events each column can hold */
    int64_t max_message_bytes, max_message_events;
    uint64_t *seen; /* gets a bit for each path that some event has */
} gm_table;

/* Returns the number of events, or GM_NO_ROOM. `counts[i]` gets the number in message i, or 0 if
 * that message is left to a full parser. */
int64_t gm_scan_json(const uint8_t *bytes, const gm_message *messages, size_t message_count,
                     const gm_table *table, int64_t *counts);

/* lines.c */
size_t gm_count_lines(const uint8_t *text, size_t size);
/* Lists the whole lines that are not blank, without the spaces and commas around them. Their
 * offsets count from `line`. `messages` must have room for every line. */
size_t gm_list_json_lines(const uint8_t *text, size_t size, int64_t line, gm_message *messages);

/* msgpack.c. The count is of the values that arrays and maps announce, and the outermost one. */
uint64_t gm_count_msgpack(const uint8_t *bytes, size_t size);

/* avro.c and protobuf.c */
typedef enum {
    GM_OP_LEAVE, /* a message that has this value is left to the full reader */
    GM_OP_NULL,
    GM_OP_BOOLEAN,
    GM_OP_INT32,
    GM_OP_UINT32,
    GM_OP_SINT32,
    GM_OP_FIXED32,
    GM_OP_SFIXED32,
    GM_OP_INT64,
    GM_OP_UINT64,
    GM_OP_SINT64, /* in Avro any int or long, from `least` to `most` */
    GM_OP_FIXED64,
    GM_OP_SFIXED64,
    GM_OP_FLOAT,
    GM_OP_DOUBLE,
    GM_OP_STRING, /* in Avro, these four have the size `least`, or their own if that is -1 */
    GM_OP_BYTES,
    GM_OP_UUID,
    GM_OP_DECIMAL,
    GM_OP_TIMESTAMP,
    GM_OP_ENUM, /* these four have steps of their own */
    GM_OP_RECORD,
    GM_OP_UNION,
    GM_OP_ARRAY,
    GM_OP_SYMBOL,
    GM_OP_COUNT
} gm_op;

/* How to read one value. A record with a column puts true in it, to say that it is there. */
typedef struct {
    uint8_t op;
    bool is_repeated, has_presence;
    int32_t column;        /* or -1 to check the value and skip it */
    uint32_t first, count; /* its own steps */
    int32_t number;        /* of a Protobuf field or symbol */
    int64_t least, most;
    uint64_t bit; /* shared by Protobuf fields of which only one may come, and only once */
} gm_step;

typedef struct {
    const gm_step *steps; /* the first is the whole body's */
    const uint8_t *text;  /* of the symbols */
    size_t column_count;
    const uint8_t *prefix; /* the bytes before the body, which name its schema */
    size_t prefix_size;
    int64_t max_message_bytes, max_message_values;
} gm_plan;

enum { GM_OTHER_PREFIX = -1, GM_LEFT = 0, GM_TAKEN = 1, GM_LEFT_TOO_DEEP = 2 };

/* These return the number of events, one for each message whose outcome is GM_TAKEN. Each column
 * needs room for every message, and its text for their bytes and the longest symbol or 20 digits
 * for each. */
int64_t gm_scan_avro(const uint8_t *bytes, const gm_message *messages, size_t message_count,
                     const gm_plan *plan, const gm_column *columns, int8_t *outcomes);
int64_t gm_scan_protobuf(const uint8_t *bytes, const gm_message *messages, size_t message_count,
                         const gm_plan *plan, const gm_column *columns, int8_t *outcomes);

#endif
