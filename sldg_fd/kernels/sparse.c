/* Sparse real matrices times batched complex vectors.
   NB is the number of unknowns in a cell. */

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

/* Sum |Ax|², Re(x*Ax) and Im(x*Ax), a few rows at a time so that x is read only once. */
void products(long B, long rows, const csr *A, double *x, double *halo, double *sums) {
    const csr own = A[0], other = A[1];
    FLUSH_SUBNORMALS;
    for (long first = 0; first < rows; first += 8) EACH_GROUP {
        lanes squares = ZERO, real = ZERO, imaginary = ZERO;
        for (long row = first; row < rows && row < first + 8; row++) {
            ROW_PRODUCT(row);
            squares += re * re + im * im;
            real += RE(x, row) * re + IM(x, row) * im;
            imaginary += RE(x, row) * im - IM(x, row) * re;
        }
        AT(sums, 0) += squares, AT(sums, 1) += real, AT(sums, 2) += imaginary;
    }
    RESTORE_SUBNORMALS;
}

/* y = (I + i(weight A + blocks)) x, or `start` minus that. It and the blocks may be missing. */
void shifted(long B, long cells, const csr *A, double w, double *blocks, double *x,
             double *halo, double *start, double *y) {
    const csr own = A[0], other = A[1];
    FLUSH_SUBNORMALS;
    for (long cell = 0; cell < cells; cell++) EACH_GROUP {
        const long first = cell * NB;
        UNROLL for (int i = 0; i < NB; i++) {
            ROW_PRODUCT(first + i);
            lanes block_re = ZERO, block_im = ZERO;
            if (blocks) UNROLL for (int j = 0; j < NB; j++) {
                lanes entry = AT(blocks, cell * NP + PACKED(i, j));
                block_re += entry * RE(x, first + j);
                block_im += entry * IM(x, first + j);
            }
            lanes r = RE(x, first + i) - (w * im + block_im);
            lanes s = IM(x, first + i) + (w * re + block_re);
            if (start) r = RE(start, first + i) - r, s = IM(start, first + i) - s;
            RE(y, first + i) = r, IM(y, first + i) = s;
        }
    }
    RESTORE_SUBNORMALS;
}
