/* A libFuzzer target for record batches; .ci/fuzz runs it. Whatever is found must lie within the
 * input, since later code follows its spans unchecked. */
#include <stdlib.h>
#include <string.h>

#include "ingest.h"

static void require(bool condition) {
    if (!condition) abort();
}

static void require_within(int64_t start, int64_t length, size_t size) {
    require(start >= 0 && length >= -1 && start + (length < 0 ? 0 : length) <= (int64_t)size);
}

static void unpack(const uint8_t *bytes, size_t size) {
    size_t room = size / GM_MIN_RECORD_BYTES;
    gm_batch *batches = malloc(size / GM_MIN_BATCH_BYTES * sizeof *batches);
    gm_message *messages = malloc(room * sizeof *messages);
    int64_t count = gm_list_batches(bytes, size, batches);
    for (int64_t i = 0; i < count; i++)
        require_within(batches[i].start, batches[i].end - batches[i].start, size);
    if (count > 0) count = gm_list_messages(bytes, batches, (size_t)count, 1, messages, room);
    for (int64_t i = 0; i < count; i++) {
        require_within(messages[i].key_start, messages[i].key_size, size);
        require_within(messages[i].value_start, messages[i].value_size, size);
        int64_t value_size = messages[i].value_size < 0 ? 0 : messages[i].value_size;
        int64_t headers_start = messages[i].value_start + value_size;
        require_within(headers_start, messages[i].headers_size, size);
        gm_span header;
        gm_find_header(bytes, &messages[i], 1, (const uint8_t *)"h", 1, &header);
        require(header.start >= headers_start);
        require_within(header.start - headers_start, header.size, (size_t)messages[i].headers_size);
    }
    gm_batch bounded[] = {{.count = 1}, {.count = 2}};
    for (size_t i = gm_bound_batches(bytes, size, bounded, 2); i--;)
        require_within(bounded[i].start, bounded[i].end - bounded[i].start, size);
    free(batches);
    free(messages);
}

static void write_number(uint8_t *at, uint32_t number) {
    number = __builtin_bswap32(number);
    memcpy(at, &number, sizeof number);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    require(gm_crc32c(data, size) == gm_crc32c_portable(data, size));
    unpack(data, size);
    if (size < GM_MIN_BATCH_BYTES) return 0;

    /* Again as two batches with the right length and checksum, which no mutation would find. */
    uint8_t *sealed = memcpy(malloc(2 * size), data, size);
    write_number(sealed + 8, (uint32_t)size - 12);
    write_number(sealed + 17, gm_crc32c(sealed + 21, size - 21));
    memcpy(sealed + size, sealed, size);
    unpack(sealed, 2 * size);
    free(sealed);
    return 0;
}
