/* Counts the values of a MessagePack message, before a parser makes an object of each. */
#include "ingest.h"

enum { FIRST_TYPED = 0xc0, ARRAY_16 = 0xdc, MAP_16 = 0xde, FIRST_NEGATIVE = 0xe0 };

/* For each type from 0xc0 on: the bytes of its length, and those that follow whatever that is. */
static const uint8_t LENGTH_BYTES[32] = {0, 0, 0, 0, 1, 2, 4, 1, 2, 4, 0, 0, 0, 0, 0, 0,
                                         0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 2, 4, 2, 4, 2, 4};
static const uint8_t FIXED_BYTES[32] = {0, 0, 0, 0, 0, 0, 0, 1, 1,  1, 4, 8, 1, 2, 4, 8,
                                        1, 2, 4, 8, 2, 3, 5, 9, 17, 0, 0, 0, 0, 0, 0, 0};

uint64_t gm_count_msgpack(const uint8_t *bytes, size_t size) {
    uint64_t values = 1;
    for (uint64_t at = 0; at < size;) {
        unsigned type = bytes[at++];
        if (type < 0x80 || type >= FIRST_NEGATIVE) continue;
        if (type < 0xa0) { /* a short map or array */
            values += (uint64_t)(type & 15) << (type < 0x90);
        } else if (type < FIRST_TYPED) { /* a short string */
            at += type & 31;
        } else {
            uint64_t length = 0;
            for (int i = 0; i < LENGTH_BYTES[type - FIRST_TYPED] && at < size; i++)
                length = length << 8 | bytes[at++];
            if (type >= ARRAY_16)
                values += length << (type >= MAP_16);
            else
                at += length + FIXED_BYTES[type - FIRST_TYPED];
        }
    }
    return values;
}
