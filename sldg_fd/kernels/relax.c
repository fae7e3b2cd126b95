/* The kernels of the preconditioners. They are bound by memory traffic, so they work on NumPy
   complex arrays (unknowns, samples) in single precision, unless DOUBLE is set. One register,
   a `pairs`, holds the (re, im) of PAIRS samples. NB is the number of unknowns in a cell. */

#if LANES == 1 || (LANES == 2 && DOUBLE)
#define PAIRS 1
#define FOR_PAIRS(f) f(0)
#elif LANES >> DOUBLE == 2
#define PAIRS 2
#define FOR_PAIRS(f) f(0), f(1)
#elif LANES >> DOUBLE == 4
#define PAIRS 4
#define FOR_PAIRS(f) f(0), f(1), f(2), f(3)
#else
#define PAIRS 8
#define FOR_PAIRS(f) f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)
#endif
typedef real pairs __attribute__((vector_size(2 * PAIRS * sizeof(real)), aligned(4)));

#define EACH_PAIRS for (long g = 0; g < B; g += PAIRS)
#define Z(array, i) (*(pairs *)((array) + 2 * ((long)(i) * B + g)))

#define SWAPPED(n) v[2 * n + 1], v[2 * n]
#define SIGNS(n) -1, 1
INLINE pairs times_i(pairs v) { return (pairs){FOR_PAIRS(SWAPPED)} * (pairs){FOR_PAIRS(SIGNS)}; }

/* One real number for each sample, for both its parts. This reads twice as far as it needs. */
#define TWICE(n) v[n], v[n]
INLINE pairs spread(const real *numbers) {
    pairs v = *(const pairs *)numbers;
    return (pairs){FOR_PAIRS(TWICE)};
}

/* Two sums run side by side to hide the latency of each. */
INLINE pairs row_product(long B, long g, csr A, long row, real *x) {
    long k = A.start[row], end = A.start[row + 1];
    pairs even = {0}, odd = {0};
    for (; k + 1 < end; k += 2) {
        even += A.value[k] * Z(x, A.column[k]);
        odd += A.value[k + 1] * Z(x, A.column[k + 1]);
    }
    if (k < end) even += A.value[k] * Z(x, A.column[k]);
    return even + odd;
}

#define CELLS_AHEAD 4
INLINE void prefetch(const void *first, long bytes) {
    for (long at = 0; at < bytes; at += 64) __builtin_prefetch((const char *)first + at);
}

void pack(long B, long rows, const double *restrict x, real *restrict y) {
    FLUSH_SUBNORMALS;
    for (long row = 0; row < rows; row++, x += 2 * B, y += 2 * B) EACH_GROUP
        for (int n = 0; n < LANES; n++) y[2 * (g + n)] = x[g + n], y[2 * (g + n) + 1] = x[B + g + n];
    RESTORE_SUBNORMALS;
}

/* The blocks of W, less the part that H holds already. */
void pack_blocks(long B, long entries, const double *restrict blocks, const double *typical,
                 real *restrict out) {
    FLUSH_SUBNORMALS;
    for (long k = 0; k < entries; k++, blocks += B, out += B) EACH_GROUP
        for (int n = 0; n < LANES; n++) out[g + n] = blocks[g + n] - typical[k];
    RESTORE_SUBNORMALS;
}

void unpack(long B, long rows, const real *restrict x, double *restrict y) {
    for (long row = 0; row < rows; row++, x += 2 * B, y += 2 * B) EACH_GROUP
        for (int n = 0; n < LANES; n++) y[g + n] = x[2 * (g + n)], y[B + g + n] = x[2 * (g + n) + 1];
}

/* y = A x, or y += A x. A[0] holds the columns that this rank owns, and A[1] the halo's. */
void multiply(long B, long rows, const csr *A, real *x, real *halo, long add, real *y) {
    const csr own = A[0], other = A[1];
    const int distributed = other.start[rows] > 0;
    FLUSH_SUBNORMALS;
    for (long row = 0; row < rows; row++) EACH_PAIRS {
        pairs sum = row_product(B, g, own, row, x);
        if (distributed) sum += row_product(B, g, other, row, halo);
        if (add) sum += Z(y, row);
        Z(y, row) = sum;
    }
    RESTORE_SUBNORMALS;
}

/* r = rhs - (I + i(A + blocks)) x, but for the halo's columns, which the `count` cells `at_halo`
   read. The squared norm on all other cells is added to `norm`. */
void residual(long B, const csr *A, long count, const int64_t *at_halo, double *norm, long cells,
              const real *blocks, real *x, real *rhs, real *r) {
    const csr own = A[0];
    pairs squares = {0};
    FLUSH_SUBNORMALS;
    for (long cell = 0, next = 0; cell < cells; cell++) {
        const long first = cell * NB, unfinished = next < count && at_halo[next] == cell;
        next += unfinished;
        EACH_PAIRS {
            SCRATCH pairs sum[NB];
            pairs in_cell = {0};
            UNROLL for (int i = 0; i < NB; i++) sum[i] = row_product(B, g, own, first + i, x);
            if (blocks) UNROLL for (int i = 0; i < NB; i++) UNROLL for (int j = 0; j <= i; j++) {
                pairs entry = spread(blocks + (cell * NP + PACKED(i, j)) * B + g);
                sum[i] += entry * Z(x, first + j);
                if (j < i) sum[j] += entry * Z(x, first + i);
            }
            UNROLL for (int i = 0; i < NB; i++) {
                pairs value = Z(rhs, first + i) - Z(x, first + i) - times_i(sum[i]);
                Z(r, first + i) = value;
                in_cell += value * value;
            }
            if (!unfinished) squares += in_cell;
        }
    }
    RESTORE_SUBNORMALS;
    for (int n = 0; n < 2 * PAIRS; n++) *norm += squares[n];
}

/* The rest of it. These cells lie scattered in memory, so this reads as little of them as it can. */
void finish_residual(long B, const csr *A, long count, const int64_t *at_halo, double *norm,
                     real *halo, real *r) {
    const csr other = A[1];
    pairs squares = {0};
    FLUSH_SUBNORMALS;
    for (long n = 0; n < count; n++) {
        if (n + CELLS_AHEAD < count) {
            const long ahead = at_halo[n + CELLS_AHEAD] * NB;
            prefetch(other.start + ahead, (NB + 1) * sizeof(int64_t));
            prefetch(r + 2 * B * ahead, 2 * B * NB * sizeof(real));
        }
        for (long row = at_halo[n] * NB; row < at_halo[n] * NB + NB; row++) EACH_PAIRS {
            pairs value = Z(r, row) - times_i(row_product(B, g, other, row, halo));
            Z(r, row) = value;
            squares += value * value;
        }
    }
    RESTORE_SUBNORMALS;
    for (int n = 0; n < 2 * PAIRS; n++) *norm += squares[n];
}

#include "incomplete.h"

INLINE void times_inverse_pivot(const real *pivot, const pairs *t, pairs *out) {
    UNROLL for (int i = 0; i < NB; i++) {
        pairs by_real = {0}, by_imaginary = {0};
        UNROLL for (int j = 0; j < NB; j++) {
            by_real += pivot[2 * PACKED(i, j)] * t[j];
            by_imaginary += pivot[2 * PACKED(i, j) + 1] * t[j];
        }
        out[i] = by_real + times_i(by_imaginary);
    }
}

/* The backward sweep reads each cell forwards, which processors do not foresee. */
INLINE void prefetch_factors(csr upper, const real *pivots, long cell) {
    const long first = upper.start[cell * NB], count = upper.start[cell * NB + NB] - first;
    prefetch(upper.start + (cell - CELLS_AHEAD) * NB, NB * sizeof(int64_t));
    prefetch(upper.column + first, count * sizeof(int32_t));
    prefetch(upper.value + first, count * sizeof(real));
    prefetch(pivots + 2 * NP * cell, 2 * NP * sizeof(real));
}

/* Forward substitution on some cells, whose right-hand side starts at `rhs`. */
INLINE void forwards(long B, csr lower, const real *pivots, real *work, long from, long to, real *rhs) {
    SCRATCH pairs t[NB], out[NB];
    for (long cell = from; cell < to; cell++, rhs += 2 * B * NB) EACH_PAIRS {
        UNROLL for (int i = 0; i < NB; i++)
            t[i] = Z(rhs, i) - times_i(row_product(B, g, lower, cell * NB + i, work));
        times_inverse_pivot(pivots + 2 * NP * cell, t, out);
        UNROLL for (int i = 0; i < NB; i++) Z(work, cell * NB + i) = out[i];
    }
}

/* A sweep solves with the incomplete factors for the right-hand side r, in `work`, which may be r.
   A[0] is the lower part of H and A[1] the upper. This much needs nothing from other ranks. */
void begin_sweep(long B, const csr *A, const real *pivots, real *work, long owned, real *r) {
    FLUSH_SUBNORMALS;
    forwards(B, A[0], pivots, work, 0, owned, r);
    RESTORE_SUBNORMALS;
}

/* Cells from `owned` on are the overlap, whose right-hand side is in `halo`. Set x to the
   solution, or add it. */
void end_sweep(long B, const csr *A, const real *pivots, real *work, long owned, long cells,
               real *halo, long add, real *x) {
    const csr upper = A[1];
    SCRATCH pairs t[NB], out[NB];
    FLUSH_SUBNORMALS;
    forwards(B, A[0], pivots, work, owned, cells, halo);
    for (long cell = cells - 1; cell >= 0; cell--) EACH_PAIRS {
        if (NB > 1 && cell >= 2 * CELLS_AHEAD) {
            if (g == 0) prefetch_factors(upper, pivots, cell - CELLS_AHEAD);
            UNROLL for (int i = 0; i < NB; i++) {
                __builtin_prefetch(&Z(work, (cell - CELLS_AHEAD) * NB + i));
                __builtin_prefetch(&Z(x, (cell - CELLS_AHEAD) * NB + i));
            }
        }
        UNROLL for (int i = 0; i < NB; i++)
            t[i] = times_i(row_product(B, g, upper, cell * NB + i, work));
        times_inverse_pivot(pivots + 2 * NP * cell, t, out);
        UNROLL for (int i = 0; i < NB; i++) {
            pairs value = Z(work, cell * NB + i) - out[i];
            Z(work, cell * NB + i) = value;
            if (cell >= owned) continue;
            if (add) value += Z(x, cell * NB + i);
            Z(x, cell * NB + i) = value;
        }
    }
    RESTORE_SUBNORMALS;
}
