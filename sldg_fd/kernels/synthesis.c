/* The kernel of SeparableSum. */
#include <string.h>

/* The points are written out of order, so each is asked for this many turns early. */
#define AHEAD 16

/* The powers 0..reach of a complex number, by halving, which keeps the chains short. */
INLINE void powers(const double *turn, long reach, double *restrict re, double *restrict im) {
    re[0] = 1, im[0] = 0;
    if (reach) re[1] = turn[0], im[1] = turn[1];
    for (long n = 2; n <= reach; n++) {
        long a = n / 2, b = n - a;
        re[n] = re[a] * re[b] - im[a] * im[b];
        im[n] = re[a] * im[b] + im[a] * re[b];
    }
}

/* Re Σ (c_n - i s_n) exp(2πi n·y) */
void separable_sum(long B, long dimension, long points, const int64_t *order, const int8_t *moved,
                   const double *turns, long modes, const int64_t *index, const int64_t *reach,
                   double *pairs, double *plane, double *line, double *re, double *im, double *out) {
    const long nx = reach[0] + 1, ny = 2 * reach[1] + 1;
    for (long p = 0; p < points; p++) {
        const double *turn = turns;
        if (p + AHEAD < points) EACH_GROUP __builtin_prefetch(&AT(out, order[p + AHEAD]), 1);
        turns += 2 * (moved[p] + 1);
        if (p == 0 || moved[p] == 2) {
            powers(turn + 2 * (dimension - 1), reach[2], re, im);
            memset(plane, 0, sizeof(double) * nx * ny * 2 * B);
            for (long m = 0; m < modes; m++) {
                const int64_t *n = index + 3 * m;
                double c = re[n[2] < 0 ? -n[2] : n[2]], s = n[2] < 0 ? -im[-n[2]] : im[n[2]];
                long slot = (n[1] + reach[1]) * nx + n[0];
                EACH_GROUP {
                    RE(plane, slot) += c * RE(pairs, m) + s * IM(pairs, m);
                    IM(plane, slot) += s * RE(pairs, m) - c * IM(pairs, m);
                }
            }
        }
        if (p == 0 || moved[p] >= 1) {
            powers(turn + 2 * (dimension > 1), reach[1], re, im);
            for (long i = 0; i < nx; i++) EACH_GROUP {
                lanes sum_re = ZERO, sum_im = ZERO;
                for (long j = -reach[1]; j <= reach[1]; j++) {
                    double c = re[j < 0 ? -j : j], s = j < 0 ? -im[-j] : im[j];
                    long slot = (j + reach[1]) * nx + i;
                    sum_re += c * RE(plane, slot) - s * IM(plane, slot);
                    sum_im += s * RE(plane, slot) + c * IM(plane, slot);
                }
                RE(line, i) = sum_re, IM(line, i) = sum_im;
            }
        }
        powers(turn, reach[0], re, im);
        EACH_GROUP {
            lanes cosines = ZERO, sines = ZERO;
            for (long i = 0; i < nx; i++) {
                cosines += re[i] * RE(line, i);
                sines += im[i] * IM(line, i);
            }
            AT(out, order[p]) = cosines - sines;
        }
    }
}
