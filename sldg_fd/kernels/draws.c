/* The kernel of LabelledDraws: Philox4x32-10 of Salmon, Moraes, Dror and Shaw (SC 2011), and then
   the transform of Box and Muller. A 32-bit word sits in the lower half of 64 bits. */
#include "functions.h"

INLINE words wide_product(words a, uint32_t b) {
#if LANES == 8
    return (words)_mm512_mul_epu32((__m512i)a, _mm512_set1_epi64(b));
#elif LANES == 4
    return (words)_mm256_mul_epu32((__m256i)a, _mm256_set1_epi64x(b));
#else
    return (a & 0xffffffff) * b;
#endif
}

/* (b + 1/2) / 2^52, for the top 52 bits b of two words. */
INLINE lanes uniform(words high, words low) {
    const words bits = (high << 32 | (low & 0xffffffff)) >> 12 | 0x3ff0000000000000;
    return *(const lanes *)&bits - (1 - 0x1p-53);
}

/* Two N(0, 1) values for each label and sample. */
void normal_pairs(long B, long count, const uint64_t *labels, uint64_t *keys, long position, double *out) {
    for (long row = 0; row < count; row++) EACH_GROUP {
        const words none = {0}, key = *(words *)(keys + g);
        words a = none + labels[row], b = a >> 32, c = none + (uint64_t)position, d = c >> 32;
        words first = key, second = key >> 32;
        UNROLL for (int round = 0; round < 10; round++) {
            const words p = wide_product(a, 0xd2511f53), q = wide_product(c, 0xcd9e8d57);
            a = q >> 32 ^ b ^ first, b = q, c = p >> 32 ^ d ^ second, d = p;
            first += 0x9e3779b9, second += 0xbb67ae85;
        }
        const lanes radius = lane_sqrt(-2 * lane_log(uniform(a, b)));
        const lanes angle = M_PI_2 * (uniform(c, d) - 0.5);
        lanes x, y;
        small_turn(angle, &x, &y);
        const lanes twice_x = (x - y) * (x + y), twice_y = 2 * x * y;
        RE(out, row) = radius * (twice_x - twice_y) * (twice_x + twice_y);
        IM(out, row) = radius * 2 * twice_x * twice_y;
    }
}
