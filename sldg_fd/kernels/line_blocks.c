/* A complex matrix along each line that is the same in each of CELLS periodic parts of BLOCK nodes. A Fourier
   transform over the parts leaves one dense block for each wave. With one part, that is the matrix itself;
   BLAS with NumPy's gathering takes 1.9 times as long for 72 nodes. */
#include "lines.h"

enum { PAIRS = (CELLS - 1) / 2, WAVES = CELLS / 2, ROWS = BLOCK > 6 && BLOCK < 11 ? (BLOCK + 1) / 2 : 6 };
#define PART(x, cell, part) (x)[2 * BLOCK * (cell) + (part)]

/* The waves k to k + count - 1 and their opposites, from the sums and differences of opposite parts. */
INLINE void some_waves(int k, int count, int backwards, const double *turns, lanes (*folded)[4], const lanes *x,
                       lanes *y) {
    lanes sums[2][4];
    UNROLL for (int t = 0; t < count; t++) UNROLL for (int part = 0; part < 2; part++) {
        sums[t][part] = PART(x, 0, part), sums[t][2 + part] = ZERO;
        if (CELLS % 2 == 0) sums[t][part] += ((k + t) % 2 ? -1.0 : 1.0) * PART(x, WAVES, part);
    }
    UNROLL for (int c = 0; c < PAIRS; c++) UNROLL for (int t = 0; t < count; t++)
        UNROLL for (int part = 0; part < 4; part++)
            sums[t][part] += turns[2 * ((k + t - 1) * PAIRS + c) + part / 2] * folded[c][part];
    UNROLL for (int t = 0; t < count; t++) {
        const int wave = backwards ? CELLS - k - t : k + t;
        PART(y, wave, 0) = sums[t][0] + sums[t][3], PART(y, wave, 1) = sums[t][1] - sums[t][2];
        PART(y, CELLS - wave, 0) = sums[t][0] - sums[t][3], PART(y, CELLS - wave, 1) = sums[t][1] + sums[t][2];
    }
}

/* `turns` has the cosine and sine of 2π k c / CELLS, for k from 1 to WAVES and c from 1 to PAIRS. */
INLINE void transform(int backwards, const double *restrict turns, const lanes *restrict x, lanes *restrict y) {
    for (int node = 0; node < BLOCK; node++, x += 2, y += 2) {
        lanes folded[PAIRS + 1][4];
        UNROLL for (int part = 0; part < 2; part++) {
            lanes sum = PART(x, 0, part);
            if (CELLS % 2 == 0) sum += PART(x, WAVES, part);
            UNROLL for (int c = 0; c < PAIRS; c++) {
                const lanes a = PART(x, 1 + c, part), b = PART(x, CELLS - 1 - c, part);
                folded[c][part] = a + b, folded[c][2 + part] = a - b, sum += a + b;
            }
            PART(y, 0, part) = sum;
        }
        UNROLL for (int k = 1; k < WAVES; k += 2) some_waves(k, 2, backwards, turns, folded, x, y);
        if (WAVES % 2) some_waves(WAVES, 1, backwards, turns, folded, x, y);
    }
}

INLINE void some_rows(int rows, const double *restrict matrix, const lanes *restrict x, lanes *restrict y,
                      coming next, long first) {
    lanes re[ROWS], im[ROWS];
    UNROLL for (int i = 0; i < rows; i++) re[i] = im[i] = ZERO, ask_for(next, first + i);
    _Pragma("GCC unroll 1") for (int j = 0; j < BLOCK; j++) UNROLL for (int i = 0; i < rows; i++) {
        const double *entry = matrix + 2 * (i * BLOCK + j);
        re[i] += entry[0] * x[2 * j], im[i] += entry[0] * x[2 * j + 1];
        re[i] -= entry[1] * x[2 * j + 1], im[i] += entry[1] * x[2 * j];
    }
    UNROLL for (int i = 0; i < rows; i++) y[2 * i] = re[i], y[2 * i + 1] = im[i];
}

INLINE void times_blocks(const double *blocks, coming next, const lanes *x, lanes *y) {
    for (int k = 0; k < CELLS; k++, blocks += 2 * BLOCK * BLOCK, x += 2 * BLOCK, y += 2 * BLOCK) {
        int i = 0;
        for (; i + ROWS <= BLOCK; i += ROWS) some_rows(ROWS, blocks + 2 * i * BLOCK, x, y + 2 * i, next, k * BLOCK + i);
        if (BLOCK % ROWS) some_rows(BLOCK % ROWS, blocks + 2 * i * BLOCK, x, y + 2 * i, next, k * BLOCK + i);
    }
}

/* `room` holds two buffers. `out` may be u. */
void apply(long B, long width, long lines, const int32_t *table, const double *turns, const double *blocks,
           double *room, double *u, double *out) {
    const long n = CELLS * BLOCK;
    lanes *const x = (lanes *)room, *const y = x + 2 * n;
    FLUSH_SUBNORMALS;
    EACH_BUNDLE {
        COPY(1, x, u);
        const coming next = NEXT_BUNDLE(u, out);
        if (CELLS > 1) transform(0, turns, x, y), times_blocks(blocks, next, y, x), transform(1, turns, x, y);
        else times_blocks(blocks, next, x, y);
        COPY(0, y, out);
    }
    RESTORE_SUBNORMALS;
}
