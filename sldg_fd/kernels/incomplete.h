/* The block ILU of I + iH that changes only the diagonal blocks, for relax.c.
   H comes in two parts: H[0] couples the `owned` cells, and H[1] has the rest, with the overlap. */
#include <complex.h>
#include <math.h>

/* H is no M-matrix, and on unstructured meshes the full factors of stiff cells make the sweeps
   diverge. Above this diagonal entry a cell takes a smaller share of them, down to a half. */
#define SAFE_STIFFNESS 3.0

typedef double complex square[NB][NB];

/* Runs k over the entries of a row of `cell`, which are in the part A. Their columns rise. */
#define EACH_ENTRY(row)                                                                        \
    for (const given *A = H + (cell >= owned); A < H + 2; A++)                                 \
        for (long k = A->start[row]; k < A->start[(row) + 1]; k++)

/* The row starts of the parts of H below and above its diagonal blocks. */
void count_sides(long B, long cells, long owned, const given *H, int64_t *lower, int64_t *upper) {
    long below = 0, above = 0;
    for (long cell = 0; cell < cells; cell++)
        for (long row = cell * NB; row < cell * NB + NB; row++) {
            EACH_ENTRY(row) below += A->column[k] < cell * NB, above += A->column[k] >= cell * NB + NB;
            lower[row + 1] = below, upper[row + 1] = above;
        }
}

/* Copy the rows of one cell into the two sides, and into its diagonal block of I + iH. */
static void separate(long cell, long owned, const given *H, const csr *sides, square block) {
    for (int i = 0; i < NB; i++) {
        const long row = cell * NB + i;
        long next[2] = {sides[0].start[row], sides[1].start[row]};
        for (int j = 0; j < NB; j++) block[i][j] = i == j;
        EACH_ENTRY(row) {
            const long j = A->column[k] - cell * NB;
            if (0 <= j && j < NB) {
                block[i][j] += I * A->value[k];
            } else {
                sides[j > 0].column[next[j > 0]] = A->column[k];
                sides[j > 0].value[next[j > 0]++] = A->value[k];
            }
        }
    }
}

/* pivot += share Σ H_ij pivot_j⁻¹ H_ji, over the cells j before this one. */
static void eliminate(long cell, csr lower, const real *inverses, double share, square pivot) {
    const int64_t *end = lower.start + cell * NB + 1;
    SCRATCH long begin[NB], next[NB];
    for (int i = 0; i < NB; i++) next[i] = end[i - 1];
    for (;;) {
        long other = cell;
        for (int i = 0; i < NB; i++)
            if (next[i] < end[i] && lower.column[next[i]] / NB < other)
                other = lower.column[next[i]] / NB;
        if (other == cell) return;
        for (int i = 0; i < NB; i++)
            for (begin[i] = next[i]; next[i] < end[i] && lower.column[next[i]] / NB == other;)
                next[i]++;
        SCRATCH square inverse;
        for (int i = 0; i < NB; i++)
            for (int j = 0; j < NB; j++) {
                const real *entry = inverses + 2 * (other * NP + PACKED(i, j));
                inverse[i][j] = entry[0] + I * entry[1];
            }
        for (int i = 0; i < NB; i++) {
            SCRATCH double complex row[NB];
            for (int j = 0; j < NB; j++) row[j] = 0;
            for (long k = begin[i]; k < next[i]; k++)
                for (int j = 0; j < NB; j++)
                    row[j] += share * lower.value[k] * inverse[lower.column[k] - other * NB][j];
            for (int j = 0; j <= i; j++) {
                for (long k = begin[j]; k < next[j]; k++)
                    pivot[i][j] += (double)lower.value[k] * row[lower.column[k] - other * NB];
                pivot[j][i] = pivot[i][j];
            }
        }
    }
}

/* The real part of a pivot is at least I, so Gauss-Jordan needs no row exchanges. */
static void invert(square pivot) {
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

/* Fill in the sides, and the inverse pivots, which are symmetric and stored as packed triangles. */
void factorise(long B, long cells, long owned, const given *H, const csr *sides, real *inverses) {
    for (long cell = 0; cell < cells; cell++) {
        SCRATCH square pivot;
        double stiffness = 0;
        separate(cell, owned, H, sides, pivot);
        for (int i = 0; i < NB; i++) stiffness += sqrt(1 + cimag(pivot[i][i]) * cimag(pivot[i][i])) / NB;
        eliminate(cell, sides[0], inverses, fmax(0.5, fmin(SAFE_STIFFNESS / stiffness, 1)), pivot);
        invert(pivot);
        for (int i = 0; i < NB; i++)
            for (int j = 0; j <= i; j++) {
                real *entry = inverses + 2 * (cell * NP + PACKED(i, j));
                entry[0] = creal(pivot[i][j]), entry[1] = cimag(pivot[i][j]);
            }
    }
}
