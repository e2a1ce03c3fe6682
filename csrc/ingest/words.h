/* Reading a message eight bytes at a time, and never outside it.
 *
 * In the scanner, a function that reads from `at` returns where it stopped, or NULL if what it
 * found is invalid or unusual. */
#ifndef GM_WORDS_H
#define GM_WORDS_H

#include <string.h>

#include "ingest.h"

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "The scanner takes the first byte of a word to be its lowest."
#endif

#define INLINE static inline __attribute__((always_inline))
#define EACH_BYTE(byte) (0x0101010101010101u * (byte))

enum { WORD_BYTES = 8 };

typedef const uint8_t *place;

/* The byte at `at`, or 0 past the end. No JSON token holds a 0, so callers need no bounds check. */
INLINE uint8_t byte_at(place at, place end) { return at < end ? *at : 0; }

INLINE uint64_t word_before(place at) {
    uint64_t word;
    memcpy(&word, at - WORD_BYTES, WORD_BYTES);
    return word;
}

/* The eight bytes at `at`, with zeros past the end. Near the end it loads the message's last eight
 * bytes and shifts them, so the message must be at least that long. */
INLINE uint64_t word_at(place at, place end) {
    if (end - at >= WORD_BYTES) return word_before(at + WORD_BYTES);
    return word_before(end) >> 8 >> 8 * (WORD_BYTES - 1 - (end - at));
}

/* Starts to load a later message. `left` are in the array. */
INLINE void prefetch_message(const uint8_t *bytes, const gm_message *messages, size_t left) {
    enum { AHEAD = 8, LINE_BYTES = 64, BYTES = 6 * LINE_BYTES };
    for (int at = 0; left > AHEAD && at < BYTES; at += LINE_BYTES)
        __builtin_prefetch((const void *)((uintptr_t)bytes + messages[AHEAD].value_start + at));
}

/* How many bytes come before the first whose top bit is set. */
INLINE int bytes_before_mark(uint64_t marks) {
    marks &= EACH_BYTE(0x80);
    return marks ? __builtin_ctzll(marks) / 8 : WORD_BYTES;
}

#endif
