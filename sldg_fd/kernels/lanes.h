/* Shared by all kernels. B is the number of lanes, as layout.py defines them. One SIMD register, a
   `lanes`, holds the same entry of LANES of them. */
#include <stdint.h>

#if defined(__AVX512F__)
#define FULL 8
#elif defined(__AVX__)
#define FULL 4
#else
#define FULL 2
#endif
typedef double full __attribute__((vector_size(8 * FULL), aligned(8)));

#if WIDE
#define LANES FULL
typedef full lanes;
#else
#define LANES 1
typedef double lanes;
#endif

#define ZERO ((lanes){0})
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 10")
#define EACH_GROUP for (long g = 0; g < B; g += LANES)

/* Entry i of a real batched array, and of a complex one, for the group of samples g. */
#define AT(array, i) (*(lanes *)((array) + (long)(i) * B + g))
#define RE(array, i) AT(array, 2 * (long)(i))
#define IM(array, i) AT(array, 2 * (long)(i) + 1)

/* Where entry (i, j) of a symmetric block sits in its packed lower triangle. */
#define PACKED(i, j) ((i) >= (j) ? (i) * ((i) + 1) / 2 + (j) : (j) * ((j) + 1) / 2 + (i))
#define NP (NB * (NB + 1) / 2)

/* For arrays whose size follows the degree. Small ones become registers, and large ones would
   overflow the stack. */
#if NB > 64 || NQ > 256
#define SCRATCH static _Thread_local
#else
#define SCRATCH
#endif

/* The tails of packets and of Green's functions underflow, and subnormal arithmetic is slow. */
#if defined(__SSE2__)
#define FLUSH_SUBNORMALS                                                                       \
    unsigned saved_csr = __builtin_ia32_stmxcsr();                                             \
    __builtin_ia32_ldmxcsr(saved_csr | 0x8040)
#define RESTORE_SUBNORMALS __builtin_ia32_ldmxcsr(saved_csr)
#else
#define FLUSH_SUBNORMALS
#define RESTORE_SUBNORMALS
#endif
