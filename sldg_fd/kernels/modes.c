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

/* Multiply each row of x, whose `width` B divides, by its factor. */
void scale(long B, long count, long width, const double *restrict factors, double *restrict x) {
    for (long i = 0; i < count; i++) for (long g = 0; g < width; g += LANES) {
        const double a = factors[2 * i], b = factors[2 * i + 1];
        double *const z = x + 2 * (i * width + g);
        UNROLL for (int l = 0; l < LANES; l++) ((pair *)z)[l] = a * ((pair *)z)[l] + (pair){-b, b} * (pair){z[2 * l + 1], z[2 * l]};
    }
}

/* a + ib, for registers of complex numbers. */
INLINE full with_i_times(full a, full b) {
    full turned;
    UNROLL for (int l = 0; l < FULL; l += 2) turned[l] = -b[l + 1], turned[l + 1] = b[l];
    return a + turned;
}

/* y = matrix x, for `count` arrays x of `width` columns, and so many `blocks` as matrices in turn. A block is
   stored by columns, each filled up to a `height` that 4 divides. The width is 1, or at least 4. BLAS takes
   two to five times as long for such small matrices. */
void block_products(long B, long count, long blocks, long rows, long columns, long height, long width,
                    const double *restrict matrices, const double *restrict x, double *restrict y) {
    for (long n = 0, block = 0; n < count; n++, x += 2 * columns * width, y += 2 * rows * width) {
        const double *const matrix = matrices + 2 * block * columns * height;
        block = block + 1 < blocks ? block + 1 : 0;
        if (width == 1) for (long i = 0; i < 2 * rows; i += FULL) {
            full a = {0}, b = {0};
            for (long j = 0; j < columns; j++) {
                const full entries = *(const full *)(matrix + 2 * j * height + i);
                a += entries * x[2 * j], b += entries * x[2 * j + 1];
            }
            a = with_i_times(a, b);
            UNROLL for (int l = 0; l < FULL; l += 2) if (i + l < 2 * rows) *(pair *)(y + i + l) = (pair){a[l], a[l + 1]};
        }
        else for (long next = 0; next < 2 * width; next += FULL) for (long i = 0; i < rows; i += 4) {
            /* The last register may overlap the one before. */
            const long at = next + FULL <= 2 * width ? next : 2 * width - FULL;
            full a[4] = {{0}}, b[4] = {{0}};
            for (long j = 0; j < columns; j++) {
                const double *const entries = matrix + 2 * (j * height + i);
                const full given = *(const full *)(x + 2 * j * width + at);
                UNROLL for (int k = 0; k < 4; k++) a[k] += entries[2 * k] * given, b[k] += entries[2 * k + 1] * given;
            }
            UNROLL for (int k = 0; k < 4; k++)
                if (i + k < rows) *(full *)(y + 2 * (i + k) * width + at) = with_i_times(a[k], b[k]);
        }
    }
}
