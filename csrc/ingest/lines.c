/* Lines of text. */
#include "words.h"

enum { MAX_BYTE_COUNT = 240 };

size_t gm_count_lines(const uint8_t *text, size_t size) {
    size_t total = 0;
    for (size_t at = 0; at < size;) {
        /* Counting in one byte lets the compiler compare a vector at a time. */
        size_t end = size - at < MAX_BYTE_COUNT ? size : at + MAX_BYTE_COUNT;
        uint8_t count = 0;
        for (; at < end; at++) count += text[at] == '\n';
        total += count;
    }
    return total;
}

static bool is_padding(uint8_t byte) { return byte == ' ' || byte == '\t' || byte == ','; }

size_t gm_list_json_lines(const uint8_t *text, size_t size, int64_t line, gm_message *messages) {
    size_t count = 0;
    for (place at = text, feed; (feed = memchr(at, '\n', size - (size_t)(at - text))); line++) {
        place end = feed;
        while (at < end && is_padding(*at)) at++;
        while (at < end && is_padding(end[-1])) end--;
        if (at < end)
            messages[count++] = (gm_message){
                .offset = line, .key_size = -1, .value_start = at - text, .value_size = end - at};
        at = feed + 1;
    }
    return count;
}
