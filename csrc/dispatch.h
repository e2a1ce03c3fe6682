/* CPU dispatch. A hot loop is written once, as plain C that the compiler can vectorise, and is
 * compiled for each path: AVX-512, AVX2 and portable. Every value that a sketch stores comes from
 * the same IEEE 754 operations in the same order on each path, so all give the same bits. */
#ifndef GM_DISPATCH_H
#define GM_DISPATCH_H

#include <float.h>

#include "kernel.h"

#if defined(__FAST_MATH__) || FLT_EVAL_METHOD == 1 || FLT_EVAL_METHOD == 2
#error "Sketches need strict 64-bit IEEE 754 arithmetic: build without -ffast-math or x87 code."
#endif

#define INLINE static inline __attribute__((always_inline))
#define UNLIKELY(condition) __builtin_expect(!!(condition), 0)

/* `condition ? a : b` for a condition of 0 or 1, in a form that never becomes a branch. */
INLINE uint64_t select_bits(uint64_t condition, uint64_t a, uint64_t b) {
    return b ^ ((a ^ b) & -condition);
}

extern gm_cpu_path gm_current_path;

INLINE gm_cpu_path current_path(void) {
    return __atomic_load_n(&gm_current_path, __ATOMIC_RELAXED);
}

/* ON_EVERY_PATH defines `name`, which runs the INLINE function `name_loop` as compiled for the
 * current path. `name_loop` returns nothing. */
#if defined(__x86_64__)
#define AVX512 __attribute__((target("avx512f,avx512dq,avx512vl,avx512bw,bmi,bmi2")))
#define AVX2 __attribute__((target("avx2,bmi,bmi2")))
/* GCC 12 can make a portable loop several times slower if it inlines it into its caller. */
#define NOINLINE __attribute__((noinline))
#define ON_EVERY_PATH(name, parameters, arguments)                             \
    AVX512 static void name##_avx512 parameters { name##_loop arguments; }     \
    AVX2 static void name##_avx2 parameters { name##_loop arguments; }         \
    NOINLINE static void name##_portable parameters { name##_loop arguments; } \
    static void name parameters {                                              \
        switch (current_path()) {                                              \
        case GM_AVX512: name##_avx512 arguments; break;                        \
        case GM_AVX2: name##_avx2 arguments; break;                            \
        case GM_PORTABLE: name##_portable arguments; break;                    \
        }                                                                      \
    }
#else
#define ON_EVERY_PATH(name, parameters, arguments) \
    static void name parameters { name##_loop arguments; }
#endif

#endif
