/* From fetched bytes to columns. build_ffi.py gives cffi this file without its preprocessor lines.
 *
 *   batches.c   Kafka's record batches to a table of messages
 *   crc32c.c    their checksum
 *   json.c      JSON messages to a column for each wanted field, over numbers.h and texts.h
 *
 * Nothing here allocates or keeps state. Fetched bytes may be anything, and every read of them is
 * checked. The caller's arrays of batches, messages, paths and columns are trusted. */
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
/* The batches must have been decompressed. Messages before offset `position` are left out. */
int64_t gm_list_messages(const uint8_t *bytes, const gm_batch *batches, size_t batch_count,
                         int64_t position, gm_message *messages, size_t room);
/* Gives each message's last header of this name. The size is -1 if it is null or there is none. */
void gm_find_header(const uint8_t *bytes, const gm_message *messages, size_t message_count,
                    const uint8_t *name, size_t name_size, gm_span *values);

/* crc32c.c */
uint32_t gm_crc32c(const uint8_t *bytes, size_t size);
uint32_t gm_crc32c_portable(const uint8_t *bytes, size_t size);

/* json.c */
enum { GM_MAX_PATHS = 64, GM_TEXT_SLACK = 8 };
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
    const gm_path *paths; /* paths[i] fills columns[i]; prefixes, and paths only to watch for, follow */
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

#endif
