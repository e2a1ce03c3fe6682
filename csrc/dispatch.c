/* Which instructions this processor has, and which of them the kernel uses. */
#include "dispatch.h"

gm_cpu_path gm_current_path = GM_PORTABLE;

gm_cpu_path gm_best_path(void) {
#if defined(__x86_64__)
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("bmi") ||
        !__builtin_cpu_supports("bmi2"))
        return GM_PORTABLE;
    if (!__builtin_cpu_supports("avx512f") || !__builtin_cpu_supports("avx512dq") ||
        !__builtin_cpu_supports("avx512vl") || !__builtin_cpu_supports("avx512bw"))
        return GM_AVX2;
    return GM_AVX512;
#else
    return GM_PORTABLE;
#endif
}

gm_cpu_path gm_path_in_use(void) { return current_path(); }

void gm_use_path(gm_cpu_path path) {
    if (path <= gm_best_path()) __atomic_store_n(&gm_current_path, path, __ATOMIC_RELAXED);
}
