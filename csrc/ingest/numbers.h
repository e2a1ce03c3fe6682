/* JSON numbers, and the nearest double to each. */
#ifndef GM_NUMBERS_H
#define GM_NUMBERS_H

#include "words.h"

enum {
    EXACT_DIGITS = 19, /* as many as always fit in 64 bits */
    MAX_DIGITS = 100,  /* exponents have at most two digits, so no double overflows */
    MAX_POWER = 27     /* 5^27 is the largest power of five that fits in 63 bits */
};

/* digits * 10^exponent. `digits` means nothing if there are more than EXACT_DIGITS. */
typedef struct {
    uint64_t digits;
    int64_t digit_count, exponent;
    bool negative, integer;
} decimal;

static const uint64_t TENS[] = {1, 10, 100, 1000, 10000, 100000, 1000000, 10000000, 100000000};
static const uint64_t FIVES[] = {1, 5, 25, 125, 625, 3125, 15625, 78125, 390625, 1953125};

/* Appends a run of decimal digits to `value`, eight at a time. NULL if there is no digit. */
INLINE place read_digits(place at, place end, uint64_t *value) {
    for (place start = at;; at += WORD_BYTES) {
        uint64_t word = word_at(at, end) ^ EACH_BYTE('0');
        int count = bytes_before_mark(word | (word + EACH_BYTE(0x80 - 10)));
        if (count == 0) return at > start ? at : NULL;
        /* Pad with leading zeros, then combine neighbours into numbers of 2, 4 and 8 digits. */
        word <<= 8 * (WORD_BYTES - count);
        word = (word * 10 + (word >> 8)) & 0x00ff00ff00ff00ff;
        word = (word * 100 + (word >> 16)) & 0x0000ffff0000ffff;
        *value = *value * TENS[count] + (uint32_t)(word * 10000 + (word >> 32));
        if (count < WORD_BYTES) return at + count;
    }
}

INLINE place read_decimal(place at, place end, decimal *number) {
    *number = (decimal){.negative = byte_at(at, end) == '-', .integer = true};
    if (number->negative) at++;
    place start = at;
    if (!(at = read_digits(at, end, &number->digits))) return NULL;
    if (*start == '0' && at - start > 1) return NULL;
    number->digit_count = at - start;

    if (byte_at(at, end) == '.') {
        bool below_one = *start == '0';
        start = ++at;
        if (!(at = read_digits(at, end, &number->digits))) return NULL;
        number->integer = false;
        number->exponent = start - at;
        number->digit_count += at - start;
        if (below_one) {
            while (start < at && *start == '0') start++;
            number->digit_count = at - start;
        }
    }
    if ((byte_at(at, end) | 0x20) == 'e') {
        uint8_t sign = byte_at(++at, end);
        uint64_t power = 0;
        start = at += sign == '-' || sign == '+';
        if (!(at = read_digits(at, end, &power)) || at - start > 2) return NULL;
        number->integer = false;
        number->exponent += sign == '-' ? -(int64_t)power : (int64_t)power;
    }
    return number->digit_count <= MAX_DIGITS ? at : NULL;
}

INLINE uint64_t power_of_five(int power) {
    int third = power / 3;
    return power < 10 ? FIVES[power]
                      : FIVES[third] * FIVES[third] * FIVES[third] * FIVES[power % 3];
}

INLINE double power_of_two(int power) {
    uint64_t bits = (uint64_t)(1023 + power) << 52;
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

/* The nearest double, or false if the number has too many digits or too large an exponent.
 * 10^n is 5^n * 2^n. The power of five is applied in integers and the power of two is exact in a
 * double, so only the cast rounds, and it rounds to nearest. */
INLINE bool to_double(const decimal *number, double *value) {
    int64_t exponent = number->exponent;
    if (number->digit_count > EXACT_DIGITS || exponent < -MAX_POWER || exponent > MAX_POWER)
        return false;
    if (exponent >= 0 || number->digits == 0) {
        int power = exponent > 0 ? (int)exponent : 0;
        *value = (double)((__uint128_t)number->digits * power_of_five(power)) * power_of_two(power);
    } else {
        /* Scale so that the quotient has 62 or 63 bits. If there is a remainder, set its lowest
         * bit, so that the cast does not mistake it for a tie. */
        uint64_t divisor = power_of_five((int)-exponent);
        int shift = 62 + __builtin_clzll(number->digits) - __builtin_clzll(divisor);
        __uint128_t dividend = (__uint128_t)number->digits << shift;
        uint64_t quotient = (uint64_t)(dividend / divisor);
        quotient |= quotient * divisor != (uint64_t)dividend;
        *value = (double)(int64_t)quotient * power_of_two((int)exponent - shift);
    }
    if (number->negative) *value = -*value;
    return true;
}

#endif
