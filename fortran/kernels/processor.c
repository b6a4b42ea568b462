/* Which build of the kernels this processor runs: 1 plain, 2 AVX2, 3 AVX-512. */
#include <stdlib.h>
#include <string.h>

int dynowrap_instruction_set(void)
{
    int best = 1;
#if defined(__x86_64__) && defined(__GNUC__)
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) best = 2;
    if (best == 2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")
        && __builtin_cpu_supports("avx512vl"))
        best = 3;
#endif
    const char *cap = getenv("DYNOWRAP_KERNELS");
    if (cap && !strcmp(cap, "plain")) return 1;
    if (cap && !strcmp(cap, "avx2") && best > 2) return 2;
    return best;
}
