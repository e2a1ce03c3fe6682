/* JSON strings. One that is read must be valid UTF-8 once its escapes are undone. One that is
 * skipped may hold anything. */
#ifndef GM_TEXTS_H
#define GM_TEXTS_H

#include "words.h"

/* How many bytes come before the first quote, backslash, control character or non-ASCII byte.
 * Each subtraction sets the top bit of the bytes that match. Its borrow can set that of a later
 * byte too, which is harmless because only the first match counts. */
INLINE int plain_bytes(uint64_t word) {
    uint64_t quotes = (word ^ EACH_BYTE('"')) - EACH_BYTE(1);
    uint64_t backslashes = (word ^ EACH_BYTE('\\')) - EACH_BYTE(1);
    return bytes_before_mark(quotes | backslashes | (word - EACH_BYTE(' ')) | word);
}

INLINE int bytes_before_quote_or_backslash(uint64_t word) {
    uint64_t quotes = (word ^ EACH_BYTE('"')) - EACH_BYTE(1);
    uint64_t backslashes = (word ^ EACH_BYTE('\\')) - EACH_BYTE(1);
    return bytes_before_mark((quotes | backslashes) & ~word);
}

static bool is_surrogate(uint32_t code) { return code >= 0xd800 && code < 0xe000; }

/* Steps over one UTF-8 character of two to four bytes. NULL if it is invalid. */
static place skip_utf8(place at, place end) {
    static const uint32_t LEAST[] = {0, 0, 0x80, 0x800, 0x10000};
    uint8_t first = byte_at(at, end);
    int size = first >= 0xf0 ? 4 : first >= 0xe0 ? 3 : 2;
    if (first < 0xc0 || first >= 0xf8 || end - at < size) return NULL;
    uint32_t code = first & 0x7f >> size;
    for (int i = 1; i < size; i++) {
        if ((at[i] & 0xc0) != 0x80) return NULL;
        code = code << 6 | (at[i] & 0x3f);
    }
    return code < LEAST[size] || code > 0x10ffff || is_surrogate(code) ? NULL : at + size;
}

static uint8_t *write_utf8(uint8_t *out, uint32_t code) {
    static const uint8_t FIRST[] = {0, 0xc0, 0xe0, 0xf0};
    int more = (code >= 0x80) + (code >= 0x800) + (code >= 0x10000);
    *out++ = (uint8_t)(FIRST[more] | code >> 6 * more);
    while (more--) *out++ = 0x80 | (code >> 6 * more & 0x3f);
    return out;
}

/* \uXXXX */
static place read_unit(place at, place end, uint32_t *unit) {
    if (end - at < 6 || at[0] != '\\' || at[1] != 'u') return NULL;
    *unit = 0;
    for (int i = 2; i < 6; i++) {
        uint32_t digit = at[i] - (uint32_t)'0', letter = (at[i] | 0x20) - (uint32_t)'a';
        if (digit > 9 && letter > 5) return NULL;
        *unit = *unit << 4 | (digit <= 9 ? digit : letter + 10);
    }
    return at + 6;
}

static place read_escape(place at, place end, uint32_t *code) {
    static const uint8_t MEANINGS[256] = {
        ['"'] = '"',  ['\\'] = '\\', ['/'] = '/',  ['b'] = '\b',
        ['f'] = '\f', ['n'] = '\n',  ['r'] = '\r', ['t'] = '\t',
    };
    if ((*code = MEANINGS[byte_at(at + 1, end)])) return at + 2;
    if (!(at = read_unit(at, end, code)) || !is_surrogate(*code)) return at;
    uint32_t low;
    if (*code >= 0xdc00 || !(at = read_unit(at, end, &low)) || low >> 10 != 0xdc00 >> 10)
        return NULL;
    *code = 0x10000 + ((*code & 0x3ff) << 10 | (low & 0x3ff));
    return at;
}

/* Steps to the next quote or backslash, checking the text on the way. */
INLINE place skip_unescaped(place at, place end) {
    while (at) {
        int count;
        while ((count = plain_bytes(word_at(at, end))) == WORD_BYTES) at += WORD_BYTES;
        uint8_t next = byte_at(at += count, end);
        if (next == '"' || next == '\\') break;
        at = skip_utf8(at, end);
    }
    return at;
}

/* Steps over a string; `at` is just after its opening quote. A backslash hides the next byte. */
INLINE place skip_text(place at, place end) {
    for (;;) {
        int count;
        while ((count = bytes_before_quote_or_backslash(word_at(at, end))) == WORD_BYTES) {
            if (end - at <= WORD_BYTES) return NULL;
            at += WORD_BYTES;
        }
        at += count;
        if (*at == '"') return at + 1;
        if (end - at <= 2) return NULL;
        at += 2;
    }
}

/* Reads a string; `at` is just after its opening quote. The unescaped text is copied to `*out`,
 * which moves past it. It copies whole words, so it may write up to GM_TEXT_SLACK bytes beyond the
 * text. */
INLINE place read_text(place at, place end, uint8_t **out) {
    for (uint32_t code;;) {
        place start = at;
        if (!(at = skip_unescaped(at, end))) return NULL;
        for (ptrdiff_t done = 0; done < at - start; done += WORD_BYTES) {
            uint64_t word = word_at(start + done, end);
            memcpy(*out + done, &word, WORD_BYTES);
        }
        *out += at - start;
        if (*at == '"') return at + 1;
        if (!(at = read_escape(at, end, &code))) return NULL;
        *out = write_utf8(*out, code);
    }
}

#endif
