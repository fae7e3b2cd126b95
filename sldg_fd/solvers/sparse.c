/* Sparse real matrices times batched complex vectors, and the block incomplete factorisation.
   NB is the number of unknowns in a cell. */
#include <complex.h>
#include <stdint.h>
#include <string.h>

typedef struct {
    const int64_t *start;
    const int32_t *column;
    const double *value;
} csr;

/* Add one row of A x to (re, im). Two sums run side by side to hide the latency of each. */
INLINE void add_row(long B, long g, csr A, long row, double *x, lanes *re, lanes *im) {
    long k = A.start[row], end = A.start[row + 1];
    lanes re2 = ZERO, im2 = ZERO;
    for (; k + 1 < end; k += 2) {
        *re += A.value[k] * RE(x, A.column[k]);
        *im += A.value[k] * IM(x, A.column[k]);
        re2 += A.value[k + 1] * RE(x, A.column[k + 1]);
        im2 += A.value[k + 1] * IM(x, A.column[k + 1]);
    }
    if (k < end) {
        *re += A.value[k] * RE(x, A.column[k]);
        *im += A.value[k] * IM(x, A.column[k]);
    }
    *re += re2, *im += im2;
}

/* A[0] holds the columns that this rank owns, and A[1] those in the halo. */
#define ROW_PRODUCT(row)                                                                       \
    lanes re = ZERO, im = ZERO;                                                                \
    add_row(B, g, own, row, x, &re, &im);                                                      \
    if (other.start[row] != other.start[(row) + 1]) add_row(B, g, other, row, halo, &re, &im)

void multiply(long B, long rows, const csr *A, double *x, double *halo, long add, double *y) {
    const csr own = A[0], other = A[1];
    for (long row = 0; row < rows; row++) EACH_GROUP {
        ROW_PRODUCT(row);
        if (add) re += RE(y, row), im += IM(y, row);
        RE(y, row) = re, IM(y, row) = im;
    }
}

void products(long B, long rows, const csr *A, double *x, double *halo, double *sums) {
    const csr own = A[0], other = A[1];
    FLUSH_SUBNORMALS;
    EACH_GROUP {
        lanes squares = ZERO, real = ZERO, imaginary = ZERO;
        for (long row = 0; row < rows; row++) {
            ROW_PRODUCT(row);
            squares += re * re + im * im;
            real += RE(x, row) * re + IM(x, row) * im;
            imaginary += RE(x, row) * im - IM(x, row) * re;
        }
        AT(sums, 0) = squares, AT(sums, 1) = real, AT(sums, 2) = imaginary;
    }
    RESTORE_SUBNORMALS;
}

void shifted(long B, long cells, const csr *A, double *blocks, double *x, double *halo,
             double *rhs, double *y) {
    const csr own = A[0], other = A[1];
    FLUSH_SUBNORMALS;
    for (long cell = 0; cell < cells; cell++) EACH_GROUP {
        const long first = cell * NB;
        UNROLL for (int i = 0; i < NB; i++) {
            ROW_PRODUCT(first + i);
            if (blocks) {
                lanes block_re = ZERO, block_im = ZERO;
                UNROLL for (int j = 0; j < NB; j++) {
                    lanes entry = AT(blocks, cell * NP + PACKED(i, j));
                    block_re += entry * RE(x, first + j);
                    block_im += entry * IM(x, first + j);
                }
                re += block_re, im += block_im;
            }
            lanes out_re = RE(x, first + i) - im, out_im = IM(x, first + i) + re;
            if (rhs) out_re = RE(rhs, first + i) - out_re, out_im = IM(rhs, first + i) - out_im;
            RE(y, first + i) = out_re, IM(y, first + i) = out_im;
        }
    }
    RESTORE_SUBNORMALS;
}

/* Turn the diagonal blocks of I + iH into the inverse pivots of its incomplete factorisation,
   pivot_i = A_ii + share * Σ H_ij pivot_j⁻¹ H_ji over earlier cells j. Their real parts are at
   least I, so Gauss-Jordan needs no row exchanges. `share` is in percent. */
void factorise(long B, long cells, const csr *lower, long share, double complex *pivots) {
    typedef double complex square[NB][NB];
    square *inverse = (square *)pivots;
    for (long cell = 0; cell < cells; cell++) {
        double complex(*pivot)[NB] = inverse[cell];
        long next[NB];
        for (int i = 0; i < NB; i++) next[i] = lower->start[cell * NB + i];
        while (share) {
            long other = cell;
            for (int i = 0; i < NB; i++)
                if (next[i] < lower->start[cell * NB + i + 1] && lower->column[next[i]] / NB < other)
                    other = lower->column[next[i]] / NB;
            if (other == cell) break;
            long begin[NB];
            for (int i = 0; i < NB; i++) {
                begin[i] = next[i];
                while (next[i] < lower->start[cell * NB + i + 1] &&
                       lower->column[next[i]] / NB == other)
                    next[i]++;
            }
            for (int i = 0; i < NB; i++) {
                double complex row[NB] = {0};
                for (long k = begin[i]; k < next[i]; k++)
                    for (int j = 0; j < NB; j++)
                        row[j] += lower->value[k] * inverse[other][lower->column[k] % NB][j];
                for (int j = 0; j < NB; j++)
                    for (long k = begin[j]; k < next[j]; k++)
                        pivot[i][j] += 0.01 * share * lower->value[k] * row[lower->column[k] % NB];
            }
        }
        for (int k = 0; k < NB; k++) {
            double complex scale = 1 / pivot[k][k];
            pivot[k][k] = 1;
            for (int j = 0; j < NB; j++) pivot[k][j] *= scale;
            for (int i = 0; i < NB; i++) {
                if (i == k) continue;
                double complex factor = pivot[i][k];
                pivot[i][k] = 0;
                for (int j = 0; j < NB; j++) pivot[i][j] -= factor * pivot[k][j];
            }
        }
    }
}

#define TIMES_INVERSE_PIVOT(i)                                                                 \
    const double *entry = pivots + 2 * NB * (cell * NB + (i));                                 \
    lanes rr = ZERO, ii = ZERO, ri = ZERO, ir = ZERO;                                          \
    UNROLL for (int j = 0; j < NB; j++) {                                                      \
        rr += entry[2 * j] * t_re[j], ii += entry[2 * j + 1] * t_im[j];                        \
        ri += entry[2 * j] * t_im[j], ir += entry[2 * j + 1] * t_re[j];                        \
    }

/* y = the incomplete factorisation's inverse times x. Cells from `owned` on are the overlap,
   whose right-hand side is in `halo`. A[0] is the lower part of H and A[1] the upper. */
void sweep(long B, long cells, long owned, const csr *A, const double *pivots, double *x,
           double *halo, double *y) {
    const csr lower = A[0], upper = A[1];
    FLUSH_SUBNORMALS;
    for (long cell = 0; cell < cells; cell++) EACH_GROUP {
        double *rhs = cell < owned ? x + 2 * B * NB * cell : halo + 2 * B * NB * (cell - owned);
        lanes t_re[NB], t_im[NB];
        UNROLL for (int i = 0; i < NB; i++) {
            lanes re = ZERO, im = ZERO;
            add_row(B, g, lower, cell * NB + i, y, &re, &im);
            t_re[i] = RE(rhs, i) + im, t_im[i] = IM(rhs, i) - re;
        }
        for (int i = 0; i < NB; i++) {
            TIMES_INVERSE_PIVOT(i);
            RE(y, cell * NB + i) = rr - ii, IM(y, cell * NB + i) = ri + ir;
        }
    }
    for (long cell = cells - 1; cell >= 0; cell--) EACH_GROUP {
        lanes t_re[NB], t_im[NB];
        UNROLL for (int i = 0; i < NB; i++) {
            lanes re = ZERO, im = ZERO;
            add_row(B, g, upper, cell * NB + i, y, &re, &im);
            t_re[i] = im, t_im[i] = -re;
        }
        for (int i = 0; i < NB; i++) {
            TIMES_INVERSE_PIVOT(i);
            RE(y, cell * NB + i) += rr - ii, IM(y, cell * NB + i) += ri + ir;
        }
    }
    RESTORE_SUBNORMALS;
}
