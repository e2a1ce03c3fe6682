/* XXH64 with seed 0, written from its specification: the hash of text ids, and the checksum. */
#ifndef GM_XXH64_H
#define GM_XXH64_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* Up to eight bytes as a number. */
static inline uint64_t word_at(const char *bytes, size_t size) {
    uint64_t word = 0;
    memcpy(&word, bytes, size);
    return word;
}

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "The kernel reads and writes little-endian words as they lie in memory."
#endif

uint64_t gm_xxh64(const char *bytes, size_t size);

#endif
