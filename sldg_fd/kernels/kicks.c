/* The kernels of Kicks. NB is the number of unknowns in a cell and NQ that of quadrature points.
   `basis` is (NQ, NB) for each cell, `stride` apart. `left` gets a 1 for each cell and sample that
   a kernel had to leave alone. */
#include <math.h>

#if LANES == 1
#define LANE(vector, l) (vector)
#else
#define LANE(vector, l) (vector)[l]
#endif

/* Infinity if any lane is NaN. */
INLINE double largest(lanes x) {
    double most = LANE(x, 0), sum = 0;
    UNROLL for (int l = 0; l < LANES; l++) most = LANE(x, l) > most ? LANE(x, l) : most, sum += LANE(x, l);
    return sum == sum ? most : INFINITY;
}

/* (re, im) times exp(-i angle), stored into the cell. */
INLINE void store_turned(long B, long g, lanes angle, const lanes *re, const lanes *im, double *u,
                         long cell) {
    const lanes square = angle * angle;
    lanes c = ZERO + 1, s = ZERO + 1;
    if (largest(square) < 0.8) {
        UNROLL for (int n = 18; n > 0; n -= 2) {
            c = 1 - c * square * (1.0 / (n * (n - 1)));
            s = 1 - s * square * (1.0 / (n * (n + 1)));
        }
        s *= angle;
    } else
        for (int l = 0; l < LANES; l++) LANE(c, l) = cos(LANE(angle, l)), LANE(s, l) = sin(LANE(angle, l));
    UNROLL for (int i = 0; i < NB; i++) {
        RE(u, cell * NB + i) = c * re[i] + s * im[i];
        IM(u, cell * NB + i) = c * im[i] - s * re[i];
    }
}

/* Up to this norm, so many terms of the exponential series leave less than 2e-17. */
static const double REACH[] = {2e-17, 6.3e-9, 4.9e-6, 1.4e-4, 1.1e-3, 4.9e-3, 0.014, 0.030, 0.058, 0.096,
                               0.14,  0.21,   0.28,   0.37,   0.48,   0.59,   0.72,  0.86,  1.001};

/* u <- exp(-i M) u, for each cell's mass matrix M weighted by noise + shared. Its mean only turns
   the phase, and the series for the rest is short. */
void turn(long B, long cells, const double *basis, long stride, double *noise, const double *shared,
          double *u, char *left) {
    FLUSH_SUBNORMALS;
    for (long cell = 0; cell < cells; cell++) EACH_GROUP {
        const double *table = basis + cell * stride;
        lanes w[NQ], M[NP], mean = ZERO, squares = ZERO;
        UNROLL for (int q = 0; q < NQ; q++) {
            w[q] = (noise ? AT(noise, cell * NQ + q) : ZERO) + (shared ? shared[cell * NQ + q] : 0.0);
            mean += w[q] * (1.0 / NQ);
        }
        UNROLL for (int i = 0; i < NB; i++) {
            lanes row[NB];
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

        lanes re[NB], im[NB];
        UNROLL for (int i = 0; i < NB; i++) re[i] = RE(u, cell * NB + i), im[i] = IM(u, cell * NB + i);
        for (int part = 0; part < parts; part++) {
            lanes start_re[NB], start_im[NB];
            UNROLL for (int i = 0; i < NB; i++) start_re[i] = re[i], start_im[i] = im[i];
            for (int n = terms; n > 0; n--) {
                const double scale = 1.0 / (n * parts);
                lanes a[NB], b[NB];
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

/* The flow of the multiplier cubic * weight * |u|² in each cell. The cell's mean density is
   conserved, and turns the phase exactly; the rest takes one step of the midpoint rule. */
void turn_by_density(long B, long cells, const double *basis, long stride, const double *cubic,
                     double *u, char *left) {
    FLUSH_SUBNORMALS;
    for (long cell = 0; cell < cells; cell++) {
        const double *table = basis + cell * stride, *strength = cubic + cell * NQ;
        double volume = 0;
        for (int q = 0; q < NQ; q++) volume += 1 / strength[q];
        const double uniform = 1 / volume;
        EACH_GROUP {
            lanes re[NB], im[NB], charge = ZERO, excess = ZERO;
            UNROLL for (int i = 0; i < NB; i++) {
                re[i] = RE(u, cell * NB + i), im[i] = IM(u, cell * NB + i);
                charge += re[i] * re[i] + im[i] * im[i];
            }
            for (int count = 0; count < 100; count++) {
                lanes a[NB], b[NB], mean = ZERO, change = ZERO;
                UNROLL for (int i = 0; i < NB; i++) mean += uniform * (re[i] * re[i] + im[i] * im[i]);
                UNROLL for (int i = 0; i < NB; i++) a[i] = -mean * re[i], b[i] = -mean * im[i];
                for (int q = 0; q < NQ; q++) {
                    lanes r = ZERO, s = ZERO;
                    UNROLL for (int i = 0; i < NB; i++) r += table[q * NB + i] * re[i], s += table[q * NB + i] * im[i];
                    const lanes w = strength[q] * (r * r + s * s);
                    r *= w, s *= w;
                    UNROLL for (int i = 0; i < NB; i++) a[i] += table[q * NB + i] * r, b[i] += table[q * NB + i] * s;
                }
                UNROLL for (int i = 0; i < NB; i++) {
                    const lanes r = RE(u, cell * NB + i) + 0.5 * b[i], s = IM(u, cell * NB + i) - 0.5 * a[i];
                    change += (r - re[i]) * (r - re[i]) + (s - im[i]) * (s - im[i]);
                    re[i] = r, im[i] = s;
                }
                /* A large mean leaves its round-off in what is left of the multiplier. */
                excess = change - 2e-31 * (1 + mean * mean) * charge;
                if (largest(excess) <= 0) break;
            }
            for (int l = 0; l < LANES; l++) left[cell * B + g + l] = !(LANE(excess, l) <= 0);
            UNROLL for (int i = 0; i < NB; i++)
                re[i] = 2 * re[i] - RE(u, cell * NB + i), im[i] = 2 * im[i] - IM(u, cell * NB + i);
            store_turned(B, g, uniform * charge, re, im, u, cell);
        }
    }
    RESTORE_SUBNORMALS;
}
