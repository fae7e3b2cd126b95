/* Sparse matrices along each line. */
#include "lines.h"

/* Subtract row i of a complex matrix times x from (re, im). */
INLINE void eliminate(csr M, long i, const lanes *x, lanes *re, lanes *im) {
    lanes a = ZERO, b = ZERO;
    for (long k = M.start[i]; k < M.start[i + 1]; k++) {
        const lanes *entry = x + 2 * M.column[k];
        *re -= M.value[2 * k] * entry[0], a += M.value[2 * k + 1] * entry[1];
        *im -= M.value[2 * k] * entry[1], b += M.value[2 * k + 1] * entry[0];
    }
    *re += a, *im -= b;
}

/* u <- 2 A⁻¹u - u, for `count` matrices A = L D U. `factors` has each one's L and U without their unit
   diagonals, and `inverses` its D⁻¹. `room` holds two buffers. `out` may be u. */
void reflect(long B, long width, long lines, long n, const int32_t *table, long count, const csr *factors,
             const double *inverses, double *room, double *u, double *out) {
    lanes *const x = (lanes *)room, *const y = x + 2 * n;
    FLUSH_SUBNORMALS;
    EACH_BUNDLE {
        COPY(1, x, u);
        const coming next = NEXT_BUNDLE(u, out);
        for (long m = 0; m < count; m++) {
            for (long i = 0; i < n; i++) {
                if (m == count - 1) ask_for(next, i);
                lanes re = x[2 * i], im = x[2 * i + 1];
                eliminate(factors[2 * m], i, y, &re, &im);
                y[2 * i] = re, y[2 * i + 1] = im;
            }
            for (long i = n - 1; i >= 0; i--) {
                const double *d = inverses + 2 * (m * n + i);
                lanes re = d[0] * y[2 * i] - d[1] * y[2 * i + 1], im = d[0] * y[2 * i + 1] + d[1] * y[2 * i];
                eliminate(factors[2 * m + 1], i, y, &re, &im);
                y[2 * i] = re, y[2 * i + 1] = im;
                x[2 * i] = 2 * re - x[2 * i], x[2 * i + 1] = 2 * im - x[2 * i + 1];
            }
        }
        COPY(0, x, out);
    }
    RESTORE_SUBNORMALS;
}

/* For a real matrix A, add |Au|² to `sums`; or Im(conj(u) Au), if it is `crossed`. */
void add_products(long B, long width, long lines, long n, const int32_t *table, long rows, const csr *A,
                  long crossed, double *room, double *u, double *sums) {
    const lanes *const x = (lanes *)room;
    const csr M = *A;
    FLUSH_SUBNORMALS;
    EACH_BUNDLE {
        lanes sum = ZERO;
        COPY(1, room, u);
        const coming next = NEXT_BUNDLE(u, u);
        for (long i = 0; i < rows; i++) {
            lanes re = ZERO, im = ZERO;
            if (i < n) ask_for(next, i);
            for (long k = M.start[i]; k < M.start[i + 1]; k++)
                re += M.value[k] * x[2 * M.column[k]], im += M.value[k] * x[2 * M.column[k] + 1];
            sum += crossed ? x[2 * i] * im - x[2 * i + 1] * re : re * re + im * im;
        }
        if (width % LANES == 0) *(lanes *)(sums + column % width) += sum;
        else for (int l = 0; l < LANES && column + l < lines * width; l++) sums[(column + l) % width] += LANE(sum, l);
    }
    RESTORE_SUBNORMALS;
}
