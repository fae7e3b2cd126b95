/* The kernel of SquaredNorm. The matrix has dense diagonal blocks of size RUN, and only the first
   row of each has other entries. */

/* Rows are short, so as many groups of samples as fit in the registers share each pass. */
#define GROUPS (RUN == 1 ? 4 : LANES == 8 ? 2 : 1)
#define BLOCKS 8

INLINE void add_squares(long B, long g, int groups, long first, long last, const double *diagonal,
                        const csr *A, int parts, double *x, double *halo, double *sums) {
    lanes squares[GROUPS][2] = {{ZERO}};
    for (long block = first; block < last; block++) UNROLL for (int i = 0; i < RUN; i++) {
        const double *row = diagonal + (block * RUN + i) * RUN;
        lanes re[GROUPS], im[GROUPS];
        UNROLL for (int t = 0; t < groups; t++) {
            re[t] = row[0] * (&RE(x, block * RUN))[t], im[t] = row[0] * (&IM(x, block * RUN))[t];
            UNROLL for (int j = 1; j < RUN; j++)
                re[t] += row[j] * (&RE(x, block * RUN + j))[t], im[t] += row[j] * (&IM(x, block * RUN + j))[t];
        }
        if (!i) UNROLL for (int part = 0; part < parts; part++) {
            const csr M = A[part];
            double *from = part ? halo : x;
            for (long k = M.start[block], end = M.start[block + 1]; k < end; k++)
                UNROLL for (int t = 0; t < groups; t++) {
                    re[t] += M.value[k] * (&RE(from, M.column[k]))[t];
                    im[t] += M.value[k] * (&IM(from, M.column[k]))[t];
                }
        }
        UNROLL for (int t = 0; t < groups; t++) squares[t][0] += re[t] * re[t], squares[t][1] += im[t] * im[t];
    }
    UNROLL for (int t = 0; t < groups; t++) (&AT(sums, 0))[t] += squares[t][0] + squares[t][1];
}

/* Add |Ax|² to `sums`. A[0] holds the other columns that this rank owns, and A[1] the halo's. */
void squared_product(long B, long count, const double *diagonal, const csr *A, double *halo, double *x,
                     double *sums) {
    FLUSH_SUBNORMALS;
    /* Backwards, since a step has just left the end of x in the cache. */
    for (long first = (count - 1) / BLOCKS * BLOCKS; first >= 0; first -= BLOCKS) {
        const long last = first + BLOCKS < count ? first + BLOCKS : count;
        long g = 0;
        if (A[1].start[first] == A[1].start[last])
            for (; g + GROUPS * LANES <= B; g += GROUPS * LANES)
                add_squares(B, g, GROUPS, first, last, diagonal, A, 1, x, halo, sums);
        for (; g < B; g += LANES) add_squares(B, g, 1, first, last, diagonal, A, 2, x, halo, sums);
    }
    RESTORE_SUBNORMALS;
}
