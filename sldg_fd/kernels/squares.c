/* The kernel of SquaredNorm. The matrix comes in bands of RUN rows that share their columns. */
#include <stdint.h>

/* Rows are short, so as many groups of samples as fit in the registers share each pass. */
#define GROUPS (RUN == 1 ? 4 : RUN <= 4 && LANES == 8 ? 2 : 1)
#define BANDS 8

typedef struct {
    const int64_t *start;
    const int32_t *column;
    const double *value;
} bands;

INLINE void add_squares(long B, long g, int groups, long first, long last, const bands *A, int parts,
                        double *x, double *halo, double *sums) {
    lanes squares[GROUPS][2] = {{ZERO}};
    for (long band = first; band < last; band++) {
        lanes re[GROUPS][RUN] = {{ZERO}}, im[GROUPS][RUN] = {{ZERO}};
        UNROLL for (int part = 0; part < parts; part++) {
            const bands M = A[part];
            double *from = part ? halo : x;
            for (long k = M.start[band], end = M.start[band + 1]; k < end; k++)
                UNROLL for (int t = 0; t < groups; t++) {
                    const lanes r = (&RE(from, M.column[k]))[t], s = (&IM(from, M.column[k]))[t];
                    UNROLL for (int i = 0; i < RUN; i++)
                        re[t][i] += M.value[k * RUN + i] * r, im[t][i] += M.value[k * RUN + i] * s;
                }
        }
        UNROLL for (int t = 0; t < groups; t++) UNROLL for (int i = 0; i < RUN; i++)
            squares[t][0] += re[t][i] * re[t][i], squares[t][1] += im[t][i] * im[t][i];
    }
    UNROLL for (int t = 0; t < groups; t++) (&AT(sums, 0))[t] += squares[t][0] + squares[t][1];
}

/* Add |Ax|² to `sums`. A[0] holds the columns that this rank owns, and A[1] those in the halo. */
void squared_product(long B, long count, const bands *A, double *halo, double *x, double *sums) {
    FLUSH_SUBNORMALS;
    for (long first = 0; first < count; first += BANDS) {
        const long last = first + BANDS < count ? first + BANDS : count;
        long g = 0;
        if (A[1].start[first] == A[1].start[last])
            for (; g + GROUPS * LANES <= B; g += GROUPS * LANES)
                add_squares(B, g, GROUPS, first, last, A, 1, x, halo, sums);
        for (; g < B; g += LANES) add_squares(B, g, 1, first, last, A, 2, x, halo, sums);
    }
    RESTORE_SUBNORMALS;
}
