/* The kernels of CellKernels. NB is the number of unknowns in a cell and NQ that of quadrature
   points. `basis` is (NQ, NB) for each cell, `stride` apart; affine cells share one. */

/* Weight times |u|² at quadrature point q of a cell. */
INLINE lanes weighted_density(long B, long g, const double *table, int q, double *u, long cell) {
    lanes re = ZERO, im = ZERO;
    UNROLL for (int i = 0; i < NB; i++) {
        re += table[q * NB + i] * RE(u, cell * NB + i);
        im += table[q * NB + i] * IM(u, cell * NB + i);
    }
    return re * re + im * im;
}

/* Sum ∫|u|² and ∫f|u|², and ∫|u|⁴ if the quadrature weights are given. */
void density_integrals(long B, long cells, const double *basis, long stride, const double *f,
                       const double *weights, double *u, double *sums) {
    FLUSH_SUBNORMALS;
    for (long cell = 0; cell < cells; cell++) EACH_GROUP {
        lanes plain = ZERO, weighted = ZERO, quartic = ZERO;
        UNROLL for (int q = 0; q < NQ; q++) {
            lanes density = weighted_density(B, g, basis + cell * stride, q, u, cell);
            plain += density;
            weighted += f[cell * NQ + q] * density;
            if (weights) quartic += density * density * (1 / weights[cell * NQ + q]);
        }
        AT(sums, 0) += plain, AT(sums, 1) += weighted, AT(sums, 2) += quartic;
    }
    RESTORE_SUBNORMALS;
}

/* Half the mass matrices weighted by noise + shared + cubic * weight * |u|². */
void multiplier_blocks(long B, long cells, const double *basis, long stride, double *noise,
                       const double *shared, const double *cubic, double *u, double *blocks) {
    FLUSH_SUBNORMALS;
    for (long cell = 0; cell < cells; cell++) EACH_GROUP {
        const double *table = basis + cell * stride;
        lanes half[NQ];
        UNROLL for (int q = 0; q < NQ; q++) {
            lanes value = ZERO + shared[cell * NQ + q];
            if (noise) value += AT(noise, cell * NQ + q);
            if (cubic) value += cubic[cell * NQ + q] * weighted_density(B, g, table, q, u, cell);
            half[q] = 0.5 * value;
        }
        UNROLL for (int i = 0; i < NB; i++) {
            lanes row[NB];
            UNROLL for (int j = 0; j <= i; j++) row[j] = ZERO;
            for (int q = 0; q < NQ; q++) {
                lanes scaled = half[q] * table[q * NB + i];
                UNROLL for (int j = 0; j <= i; j++) row[j] += scaled * table[q * NB + j];
            }
            UNROLL for (int j = 0; j <= i; j++) AT(blocks, cell * NP + PACKED(i, j)) = row[j];
        }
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
                   const double *mix, double *old, double *new, double *sums) {
    FLUSH_SUBNORMALS;
    for (long cell = 0; cell < cells; cell++) EACH_GROUP {
        lanes change = ZERO, both = ZERO, charge = ZERO, low = ZERO;
        UNROLL for (long row = cell * NB; row < (cell + 1) * NB; row++) {
            lanes r = RE(new, row), s = IM(new, row);
            lanes sum_r = r + RE(old, row), sum_s = s + IM(old, row);
            lanes a = mix[0] * (r - RE(old, row)) - mix[1] * sum_s;
            lanes b = mix[0] * (s - IM(old, row)) + mix[1] * sum_r;
            change += a * a + b * b, both += sum_r * sum_r + sum_s * sum_s, charge += r * r + s * s;
        }
        for (int j = 0; j < count; j++)
            low += weighted_density(B, g, lower + cell * stride, j, new, cell);
        AT(sums, 0) += change, AT(sums, 1) += both, AT(sums, 2) += charge;
        AT(sums, 3) += charge - low;
    }
    RESTORE_SUBNORMALS;
}
