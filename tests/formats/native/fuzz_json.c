/* A libFuzzer target for the JSON scanner; .ci/fuzz runs it. Every buffer has the least size that
 * ingest.h allows, and a message must give the same after a neighbour as it does alone. */
#include <stdlib.h>
#include <string.h>

#include "ingest.h"

enum { COLUMNS = 3 };

static const gm_path PATHS[] = {
    {"a", 1, 0}, {"id", 2, 0}, {"b.c.d", 5, 0}, {"b.c", 3, 1 << 2}, {"b", 1, 1 << 2 | 1 << 3}};

static void require(bool condition) {
    if (!condition) abort();
}

static int64_t scan(const uint8_t *bytes, const gm_message *messages, size_t count, size_t room,
                    gm_column *columns, int64_t *counts) {
    size_t size = GM_TEXT_SLACK;
    for (size_t i = 0; i < count; i++) size += (size_t)messages[i].value_size;
    for (int i = 0; i < COLUMNS; i++)
        columns[i] =
            (gm_column){malloc(room), malloc(8 * room), malloc(4 * room + 4), malloc(size)};
    uint64_t seen;
    size_t paths = sizeof PATHS / sizeof *PATHS;
    gm_table table = {PATHS, paths, columns, COLUMNS, room, 1 << 20, 50, &seen};
    return gm_scan_json(bytes, messages, count, &table, counts);
}

static void release(gm_column *columns) {
    for (gm_column *column = columns; column < columns + COLUMNS; column++) {
        free(column->kinds);
        free(column->numbers);
        free(column->offsets);
        free(column->text);
    }
}

static void require_same(const gm_column *a, int64_t i, const gm_column *b, int64_t j) {
    if (a->kinds[i] == GM_OBJECT && b->kinds[j] == GM_OBJECT) i = a->numbers[i], j = b->numbers[j];
    int32_t size = a->offsets[i + 1] - a->offsets[i];
    require(a->kinds[i] == b->kinds[j] && size == b->offsets[j + 1] - b->offsets[j]);
    require(memcmp(a->text + a->offsets[i], b->text + b->offsets[j], (size_t)size) == 0);
    if (a->kinds[i] == GM_INTEGER || a->kinds[i] == GM_FLOAT || a->kinds[i] == GM_BOOLEAN)
        require(a->numbers[i] == b->numbers[j]);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    /* The neighbour is the message's own first half, which mostly fails on the way. */
    gm_message messages[] = {{.value_size = size / 2}, {.value_size = size}};
    gm_column alone[COLUMNS], second[COLUMNS], cramped[COLUMNS];
    int64_t count, counts[2];

    int64_t events = scan(data, messages + 1, 1, 1 + size / 2, alone, &count);
    require(events == count && scan(data, messages, 2, 2 + size, second, counts) >= 0);
    require(counts[1] == events);
    for (int i = 0; i < COLUMNS; i++)
        for (int64_t event = 0; event < events; event++)
            require_same(&alone[i], event, &second[i], counts[0] + event);
    int64_t fitted = scan(data, messages + 1, 1, 2, cramped, &count);
    require(fitted <= 2 && (events <= 2 || fitted == GM_NO_ROOM));

    release(alone);
    release(second);
    release(cramped);
    return 0;
}
