/* The kernels of the package `modes`. Its arrays hold complex numbers as NumPy does. */
#include "functions.h"

/* One complex number. A single path holds those already. */
typedef double pair __attribute__((vector_size(16), aligned(8)));

/* x = some rows of the batch u. */
void gather(long B, long count, const int32_t *rows, double *restrict x, double *restrict u) {
    if (B == 1) {
        for (long i = 0; i < count; i++) ((pair *)x)[i] = ((pair *)u)[rows[i]];
        return;
    }
    for (long i = 0; i < count; i++) EACH_GROUP {
        const lanes re = RE(u, rows[i]), im = IM(u, rows[i]);
        double *const to = x + 2 * (i * B + g);
        UNROLL for (int l = 0; l < LANES; l++) to[2 * l] = LANE(re, l), to[2 * l + 1] = LANE(im, l);
    }
}

/* The reverse, for those rows of `out` or else for all in turn. It adds
   (a + ib) u if there is any u, which may be `out`. */
void scatter(long B, long count, const int32_t *rows, const double *restrict x, double a, double b,
             double *u, double *out) {
    if (B == 1) {
        for (long i = 0; i < count; i++) {
            const long row = rows ? rows[i] : i;
            const pair old = u ? ((pair *)u)[row] : (pair){0};
            ((pair *)out)[row] = ((const pair *)x)[i] + a * old + (pair){-b, b} * (pair){old[1], old[0]};
        }
        return;
    }
    for (long i = 0; i < count; i++) EACH_GROUP {
        const double *const from = x + 2 * (i * B + g);
        const long row = rows ? rows[i] : i;
        lanes re = ZERO, im = ZERO;
        UNROLL for (int l = 0; l < LANES; l++) LANE(re, l) = from[2 * l], LANE(im, l) = from[2 * l + 1];
        if (u) re += a * RE(u, row) - b * IM(u, row), im += a * IM(u, row) + b * RE(u, row);
        RE(out, row) = re, IM(out, row) = im;
    }
}

/* Each of `count` vectors times a small matrix, of which there are so many `blocks` in turn. A matrix
   is stored by columns, each filled up to a `height`. BLAS takes five times as long for these. */
void block_products(long B, long count, long blocks, long rows, long columns, long height,
                    const double *restrict matrices, const double *restrict x, double *restrict y) {
#if WIDE
    for (long first = 0; first < count; first += blocks)
        for (long block = 0; block < blocks; block++, x += 2 * columns, y += 2 * rows)
            for (long i = 0; i < 2 * rows; i += LANES) {
                const double *entries = matrices + 2 * block * columns * height + i;
                lanes a = ZERO, b = ZERO;
                for (long j = 0; j < columns; j++, entries += 2 * height)
                    a += *(const lanes *)entries * x[2 * j], b += *(const lanes *)entries * x[2 * j + 1];
                UNROLL for (int l = 0; l < LANES; l += 2)
                    if (i + l < 2 * rows) y[i + l] = a[l] - b[l + 1], y[i + l + 1] = a[l + 1] + b[l];
            }
#endif
}
