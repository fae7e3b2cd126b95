/* The kernels of CellKernels. */
#include "in_a_cell.h"

/* Sum |u|², sixteen rows at a time. */
void charges(long B, long rows, double *u, double *sums) {
    FLUSH_SUBNORMALS;
    for (long first = 0; first < rows; first += 16) EACH_GROUP {
        lanes sum = ZERO;
        for (long row = first; row < rows && row < first + 16; row++) sum += AT(u, row) * AT(u, row);
        AT(sums, 0) += sum;
    }
    RESTORE_SUBNORMALS;
}

/* Sum ∫f|u|². */
void density_integrals(long B, long cells, const double *basis, long stride, const double *f, double *u,
                       double *sums) {
    FLUSH_SUBNORMALS;
    EACH_FEW_CELLS EACH_GROUP {
        lanes sum = ZERO;
        EACH_OF_THE_FEW UNROLL for (int q = 0; q < NQ; q++)
            sum += f[cell * NQ + q] * weighted_density(B, g, basis + cell * stride, q, u, cell);
        AT(sums, 0) += sum;
    }
    RESTORE_SUBNORMALS;
}

/* The same from the packed `blocks` of half the mass matrices weighted by f, in half the work. */
void block_integrals(long B, long cells, const double *blocks, double *u, double *sums) {
    FLUSH_SUBNORMALS;
    EACH_FEW_CELLS EACH_GROUP {
        lanes diagonal = ZERO, others = ZERO;
        EACH_OF_THE_FEW {
            const long top = cell * NB;
            UNROLL for (int i = 0; i < NB; i++) {
                const double *row = blocks + cell * NP + PACKED(i, 0);
                const lanes r = RE(u, top + i), s = IM(u, top + i), square = r * r + s * s;
                lanes re = ZERO, im = ZERO;
                UNROLL for (int j = 0; j < i; j++) re += row[j] * RE(u, top + j), im += row[j] * IM(u, top + j);
                diagonal += row[i] * square;
                if (i) others += re * r + im * s;
            }
        }
        AT(sums, 0) += 2 * diagonal + 4 * others;
    }
    RESTORE_SUBNORMALS;
}

/* Half the mass matrices weighted by noise + shared. */
void multiplier_blocks(long B, long cells, const double *basis, long stride, double *noise,
                       const double *shared, double *blocks) {
    FLUSH_SUBNORMALS;
    for (long cell = 0; cell < cells; cell++) EACH_GROUP {
        SCRATCH lanes half[NQ];
        UNROLL for (int q = 0; q < NQ; q++)
            half[q] = 0.5 * (shared[cell * NQ + q] + (noise ? AT(noise, cell * NQ + q) : ZERO));
        store_block(B, g, basis + cell * stride, half, blocks, cell);
    }
    RESTORE_SUBNORMALS;
}

/* out = start + scale matrix x in each cell, for matrices (NB, columns) that lie `stride` apart. `start`
   may be missing, and `out` may be it or x. */
void cell_products(long B, long cells, long columns, const double *matrices, long stride, double scale,
                   double *x, double *start, double *out) {
    FLUSH_SUBNORMALS;
    for (long cell = 0; cell < cells; cell++) EACH_GROUP {
        const double *matrix = matrices + cell * stride;
        SCRATCH lanes re[NB], im[NB];
        UNROLL for (int i = 0; i < NB; i++) {
            re[i] = start ? RE(start, cell * NB + i) : ZERO;
            im[i] = start ? IM(start, cell * NB + i) : ZERO;
        }
        for (long j = 0; j < columns; j++) {
            const lanes r = scale * RE(x, cell * columns + j), s = scale * IM(x, cell * columns + j);
            UNROLL for (int i = 0; i < NB; i++)
                re[i] += matrix[i * columns + j] * r, im[i] += matrix[i * columns + j] * s;
        }
        UNROLL for (int i = 0; i < NB; i++) RE(out, cell * NB + i) = re[i], IM(out, cell * NB + i) = im[i];
    }
    RESTORE_SUBNORMALS;
}

/* The largest |u|² at `count` points of each cell, where its basis is `values` times √scale. */
void largest_density(long B, long cells, const double *values, long count, long stride,
                     const double *scales, double *u, double *most) {
    FLUSH_SUBNORMALS;
    for (long cell = 0; cell < cells; cell++) EACH_GROUP {
        lanes peak = AT(most, 0);
        for (int q = 0; q < count; q++) {
            const lanes density = scales[cell] * weighted_density(B, g, values + cell * stride, q, u, cell);
            peak = CHOOSE(density > peak, density, peak);
        }
        AT(most, 0) = peak;
    }
    RESTORE_SUBNORMALS;
}

/* Turn the midpoint value into the new one, and sum |old|² and |new|² - |old|². */
void extrapolate(long B, long rows, double *old, double *mid, double *sums) {
    FLUSH_SUBNORMALS;
    for (long row = 0; row < rows; row++) EACH_GROUP {
        lanes r = RE(old, row), s = IM(old, row);
        lanes new_r = 2 * RE(mid, row) - r, new_s = 2 * IM(mid, row) - s;
        RE(mid, row) = new_r, IM(mid, row) = new_s;
        AT(sums, 0) += r * r + s * s;
        AT(sums, 1) += (new_r - r) * (new_r + r) + (new_s - s) * (new_s + s);
    }
    RESTORE_SUBNORMALS;
}

/* Sum |new|² and |new - old|². */
void compare(long B, long rows, double *new, double *old, double *sums) {
    FLUSH_SUBNORMALS;
    for (long row = 0; row < rows; row++) EACH_GROUP {
        lanes r = RE(new, row), s = IM(new, row), dr = r - RE(old, row), ds = s - IM(old, row);
        AT(sums, 0) += r * r + s * s;
        AT(sums, 1) += dr * dr + ds * ds;
    }
    RESTORE_SUBNORMALS;
}

/* Sum |α(new - old) + iβ(new + old)|², |new + old|², |new|², and the part of that outside the
   `count` orthonormal rows of `lower` in each cell. */
void step_readings(long B, long cells, const double *lower, long count, long stride,
                   double alpha, double beta, double *old, double *new, double *sums) {
    FLUSH_SUBNORMALS;
    for (long cell = 0; cell < cells; cell++) EACH_GROUP {
        lanes change = ZERO, both = ZERO, charge = ZERO, low = ZERO;
        UNROLL for (long row = cell * NB; row < (cell + 1) * NB; row++) {
            lanes r = RE(new, row), s = IM(new, row);
            lanes sum_r = r + RE(old, row), sum_s = s + IM(old, row);
            lanes a = alpha * (r - RE(old, row)) - beta * sum_s;
            lanes b = alpha * (s - IM(old, row)) + beta * sum_r;
            change += a * a + b * b, both += sum_r * sum_r + sum_s * sum_s, charge += r * r + s * s;
        }
        for (int j = 0; j < count; j++)
            low += weighted_density(B, g, lower + cell * stride, j, new, cell);
        AT(sums, 0) += change, AT(sums, 1) += both, AT(sums, 2) += charge;
        AT(sums, 3) += charge - low;
    }
    RESTORE_SUBNORMALS;
}
