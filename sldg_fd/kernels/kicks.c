/* The kernel of CellKernels.turn. `left` gets a 1 for each cell and sample that it had to leave alone. */
#include "in_a_cell.h"

/* Up to this norm, so many terms of the exponential series leave less than 2e-17. */
static const double REACH[] = {2e-17, 6.3e-9, 4.9e-6, 1.4e-4, 1.1e-3, 4.9e-3, 0.014, 0.030, 0.058, 0.096,
                               0.14,  0.21,   0.28,   0.37,   0.48,   0.59,   0.72,  0.86,  1.001};

/* u <- exp(-i M) u, for each cell's mass matrix M weighted by noise + shared. Its mean only turns
   the phase, and the series for the rest is short. */
void turn(long B, long cells, const double *basis, long stride, double *noise, const double *shared,
          double *u, int8_t *left) {
    FLUSH_SUBNORMALS;
    for (long cell = 0; cell < cells; cell++) EACH_GROUP {
        const double *table = basis + cell * stride;
        SCRATCH lanes w[NQ], M[NP];
        lanes mean = ZERO, squares = ZERO;
        UNROLL for (int q = 0; q < NQ; q++) {
            w[q] = (noise ? AT(noise, cell * NQ + q) : ZERO) + (shared ? shared[cell * NQ + q] : 0.0);
            mean += w[q] * (1.0 / NQ);
        }
        UNROLL for (int i = 0; i < NB; i++) {
            SCRATCH lanes row[NB];
            UNROLL for (int j = 0; j <= i; j++) row[j] = ZERO;
            for (int q = 0; q < NQ; q++) {
                lanes scaled = (w[q] - mean) * table[q * NB + i];
                UNROLL for (int j = 0; j <= i; j++) row[j] += scaled * table[q * NB + j];
            }
            UNROLL for (int j = 0; j <= i; j++) {
                M[PACKED(i, j)] = row[j];
                squares += (i == j ? 1.0 : 2.0) * row[j] * row[j];
            }
        }
        const double norm = sqrt(largest(squares));
        if (!(norm < 16)) {
            for (int l = 0; l < LANES; l++) left[cell * B + g + l] = 1;
            continue;
        }
        const int parts = 1 + (int)norm;
        int terms = 0;
        while (norm > parts * REACH[terms]) terms++;

        SCRATCH lanes re[NB], im[NB];
        UNROLL for (int i = 0; i < NB; i++) re[i] = RE(u, cell * NB + i), im[i] = IM(u, cell * NB + i);
        for (int part = 0; part < parts; part++) {
            SCRATCH lanes start_re[NB], start_im[NB];
            UNROLL for (int i = 0; i < NB; i++) start_re[i] = re[i], start_im[i] = im[i];
            for (int n = terms; n > 0; n--) {
                const double scale = 1.0 / (n * parts);
                SCRATCH lanes a[NB], b[NB];
                UNROLL for (int i = 0; i < NB; i++) {
                    a[i] = b[i] = ZERO;
                    UNROLL for (int j = 0; j < NB; j++)
                        a[i] += M[PACKED(i, j)] * re[j], b[i] += M[PACKED(i, j)] * im[j];
                }
                UNROLL for (int i = 0; i < NB; i++)
                    re[i] = start_re[i] + scale * b[i], im[i] = start_im[i] - scale * a[i];
            }
        }
        store_turned(B, g, mean, re, im, u, cell);
    }
    RESTORE_SUBNORMALS;
}
