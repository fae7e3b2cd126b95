/* Elementary functions of all lanes at once, to a few units in the last place. The C library has
   no portable vector versions. */
#include <math.h>
#if LANES > 1 && defined(__SSE2__)
#include <immintrin.h>
#endif

typedef uint64_t full_words __attribute__((vector_size(8 * FULL), aligned(8)));

#if LANES == 1
typedef uint64_t words;
#define LANE(vector, l) (vector)
#define CHOOSE(condition, a, b) ((condition) ? (a) : (b))
#define lane_exp exp
#define lane_log log
#else
typedef full_words words;
#define LANE(vector, l) (vector)[l]
#define CHOOSE(condition, a, b) blend((words)(condition), (a) - ZERO, (b) - ZERO)
INLINE lanes blend(words mask, lanes a, lanes b) {
    return (lanes)((mask & (words)a) | (~mask & (words)b));
}

#define LN2_HIGH 0x1.62e42fee00000p-1
#define LN2_LOW 0x1.a39ef35793c76p-33

#if LANES == 8
/* Two registers hold a table of 16 entries, which makes the series short. The compiler fills it.
   Without these, a 1D midpoint run with a power of the density takes 11% longer. */
#define EIGHT(f, k) (lanes){f(k), f(k + 1), f(k + 2), f(k + 3), f(k + 4), f(k + 5), f(k + 6), f(k + 7)}
#define LOOK_UP(f, index) _mm512_permutex2var_pd(EIGHT(f, 0), (__m512i)(index), EIGHT(f, 8))
#define ROOT_OF_TWO(k) exp2((k) / 16.)
#define INVERSE(k) ((k) < 8 ? 16. / (16 + (k)) : 32. / (16 + (k)))
#define LOG_OF_INVERSE(k) log(INVERSE(k))

INLINE lanes lane_exp(lanes x) {
    x = _mm512_min_pd(ZERO + 750, _mm512_max_pd(ZERO - 750, x));
    /* Adding this constant leaves the nearest sixteenths in the lowest bits. */
    const lanes shifted = x * 0x1.71547652b82fep0 + 0x1.8p48, n = shifted - 0x1.8p48;
    const lanes r = x - n * LN2_HIGH - n * LN2_LOW, z = r * r, root = LOOK_UP(ROOT_OF_TWO, shifted);
    const lanes series = (1. / 2 + r * (1. / 6)) + z * ((1. / 24 + r * (1. / 120)) + z * (1. / 720 + r * (1. / 5040)));
    return _mm512_scalef_pd(root + root * (r + z * series), n);
}

INLINE lanes lane_log(lanes x) {
    /* x = 2^e m with m between 47/64 and 47/32, and m is within 1/32 of an entry's inverse. */
    const uint64_t least = 0x3fe7800000000000;
    const words bits = (words)x + (0x3ff0000000000000 - least), index = ((words)x + (1ul << 47)) >> 48;
    const lanes e = _mm512_getexp_pd((lanes)bits), m = (lanes)((bits & 0x000fffffffffffff) + least);
    const lanes r = _mm512_fmsub_pd(m, LOOK_UP(INVERSE, index), ZERO + 1), z = r * r;
    lanes even = ZERO - 1. / 10, odd = ZERO + 1. / 9;
    UNROLL for (int k = 8; k > 0; k -= 2) even = even * z - 1. / k;
    UNROLL for (int k = 7; k > 1; k -= 2) odd = odd * z + 1. / k;
    const lanes value = (e * M_LN2 - LOOK_UP(LOG_OF_INVERSE, index)) + (r + z * (even + r * odd));
    /* The table of answers for NaN, zero, the infinities and negative numbers. */
    return _mm512_fixupimm_pd(value, x, _mm512_set1_epi64(0x03530421), 0);
}
#else
INLINE lanes lane_exp(lanes x) {
    /* Adding this constant leaves the nearest whole number in the lowest bits. */
    const lanes shifted = x * 0x1.71547652b82fep0 + 0x1.8p52, n = shifted - 0x1.8p52;
    const lanes r = x - n * LN2_HIGH - n * LN2_LOW, z = r * r;
    static const double TAYLOR[] = {1. / 2,     1. / 6,      1. / 24,      1. / 120,
                                    1. / 720,   1. / 5040,   1. / 40320,   1. / 362880,
                                    1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800};
    lanes even = ZERO + TAYLOR[10], odd = ZERO + TAYLOR[11];
    UNROLL for (int k = 8; k >= 0; k -= 2) even = even * z + TAYLOR[k], odd = odd * z + TAYLOR[k + 1];
    const lanes value = (1 + (r + z * (even + r * odd))) * (lanes)(((words)shifted + 1023) << 52);
    return CHOOSE(x < -708, 0.0, CHOOSE(x > 709, HUGE_VAL, value));
}

INLINE lanes lane_log(lanes x) {
    /* x = 2^e m with m between 1/sqrt(2) and sqrt(2), and log m = 2 atanh((m - 1) / (m + 1)). */
    const uint64_t root_half = 0x3fe6a09e667f3bcd;
    const words bits = (words)x + (0x3ff0000000000000 - root_half);
    const lanes e = (lanes)(bits >> 52 | 0x4330000000000000) - (0x1p52 + 1023);
    const lanes m = (lanes)((bits & 0x000fffffffffffff) + root_half);
    const lanes s = (m - 1) / (m + 1), z = s * s, w = z * z;
    lanes even = ZERO + 2. / 19, odd = ZERO + 2. / 21;
    UNROLL for (int k = 15; k > 0; k -= 4) even = even * w + 2. / k, odd = odd * w + 2. / (k + 2);
    const lanes value = e * LN2_HIGH + (2 * s + (s * z * (even + z * odd) + e * LN2_LOW));
    return CHOOSE(x > 0, CHOOSE(x < HUGE_VAL, value, x), CHOOSE(x == 0, -HUGE_VAL, (double)NAN));
}
#endif
#endif

/* A function of the C library, lane by lane. */
#define BY_LANE(call)                                                                          \
    ({                                                                                         \
        lanes result;                                                                          \
        UNROLL for (int l = 0; l < LANES; l++) LANE(result, l) = call;                         \
        result;                                                                                \
    })

INLINE lanes lane_sqrt(lanes x) {
#if LANES == 8
    return _mm512_sqrt_pd(x);
#elif LANES == 4
    return _mm256_sqrt_pd(x);
#else
    return BY_LANE(sqrt(LANE(x, l)));
#endif
}

INLINE lanes lane_tanh(lanes x) {
    /* Near 0 the quotient would cancel, and the series is short. */
    const lanes z = x * x, e = lane_exp(-2 * CHOOSE(x < 0, -x, x)), far = (1 - e) / (1 + e);
    const lanes series = -1. / 3 + z * (2. / 15 + z * (-17. / 315 + z * (62. / 2835 - z * (1382. / 155925))));
    return CHOOSE(z < 4e-3, x + x * z * series, CHOOSE(x < 0, -far, far));
}

/* Several registers of angles go through each stage together, so that their long chains of operations
   overlap. A single path fills them with the angles of successive nodes. */
#define REGISTERS 4
#define ANGLES (REGISTERS * FULL / LANES)
#define EACH_ANGLE UNROLL for (int a = 0; a < count; a++)

/* The cosine and sine of some registers of angles whose squares are below 0.8. */
INLINE void small_turns(int count, const full *angle, full *cosine, full *sine) {
    full square[REGISTERS], c[REGISTERS], s[REGISTERS];
    EACH_ANGLE square[a] = angle[a] * angle[a];
    EACH_ANGLE c[a] = (full){0} - 1. / 6402373705728000, s[a] = (full){0} - 1. / 121645100408832000;
    double factorial = 20922789888000;
    UNROLL for (int n = 16; n > 0; n -= 2) {
        EACH_ANGLE c[a] = c[a] * square[a] + 1 / factorial, s[a] = s[a] * square[a] + 1 / (factorial * (n + 1));
        factorial /= -n * (n - 1);
    }
    EACH_ANGLE cosine[a] = 1 + c[a] * square[a], sine[a] = angle[a] + angle[a] * square[a] * s[a];
}

INLINE void small_turn(lanes angle, lanes *cosine, lanes *sine) {
    full spread = angle - (full){0}, c, s;
    small_turns(1, &spread, &c, &s);
    *cosine = *(lanes *)&c, *sine = *(lanes *)&s;
}

/* The same for the first so many of ANGLES angles of any size. One beyond 1e13 has lost its digits, and
   counts as 0. */
INLINE void any_turns(int angles, const lanes *given, lanes *cosines, lanes *sines) {
    const int count = (angles * LANES + FULL - 1) / FULL;
    const full *const angle = (const full *)given;
    full *const cosine = (full *)cosines, *const sine = (full *)sines, shifted[REGISTERS], rest[REGISTERS];
    EACH_ANGLE {
        const full x = (full)((full_words)angle[a] & (full_words)(angle[a] * angle[a] < 1e26)) + 0 * angle[a];
        /* Adding this constant leaves the nearest count of right angles in the lowest bits. */
        shifted[a] = x * 0x1.45f306dc9c883p-1 + 0x1.8p52;
        const full n = shifted[a] - 0x1.8p52;
        rest[a] = x - n * 0x1.921fb544p0 - n * 0x1.0b4611a626331p-34;
    }
    small_turns(count, rest, cosine, sine);
    EACH_ANGLE {
        const full_words c = (full_words)cosine[a], s = (full_words)sine[a], quarter = (full_words)shifted[a];
        const full_words swapped = (c ^ s) & -(quarter & 1);
        cosine[a] = (full)(c ^ swapped ^ (quarter + 1) >> 1 << 63);
        sine[a] = (full)(s ^ swapped ^ quarter >> 1 << 63);
    }
}

/* Infinity if any lane is NaN. */
INLINE double largest(lanes x) {
    double most = LANE(x, 0), sum = 0;
    UNROLL for (int l = 0; l < LANES; l++) most = LANE(x, l) > most ? LANE(x, l) : most, sum += LANE(x, l);
    return sum == sum ? most : INFINITY;
}
