/* The kernels of Factors. NB is the number of unknowns in a cell. The work arrays hold one group
   of samples after another, so that the rows of a front lie close together. */
#include <string.h>

typedef struct {
    lanes re, im;
} number;

/* The samples that go through the factors together, and the rows of a work array. */
typedef struct {
    long first, last, rows;
} span;

#define EACH_OF_SPAN for (long g = s.first; g < s.last; g += LANES)
#define GROUP(work) ((work) + (g - s.first) / LANES * s.rows)

void count_lanes(long B, int64_t *count) { *count = LANES; }

/* sum[t] += m[t * across + j * along] x[j], for a tile of `tile` rows; x[index[j]] if indexed. */
INLINE void accumulate(int tile, number *sum, const double *m, long across, long along, long count,
                       const number *x, const int32_t *index) {
    for (long j = 0; j < count; j++, m += 2 * along) {
        const number v = x[index ? index[j] : j];
        UNROLL for (int t = 0; t < tile; t++) {
            const double re = m[2 * t * across], im = m[2 * t * across + 1];
            sum[t].re += re * v.re, sum[t].im += re * v.im;
            sum[t].re -= im * v.im, sum[t].im += im * v.re;
        }
    }
}

#if LANES == 8
#define TILE 6
#else
#define TILE 4
#endif

/* Run `action` on tiles of a size that the compiler knows. */
#define IN_TILES(count, action)                                                                \
    long i = 0;                                                                                \
    for (; i + TILE <= (count); i += TILE) action(TILE);                                       \
    switch ((count) - i) {                                                                     \
    case 1: action(1); break;                                                                  \
    case 2: action(2); break;                                                                  \
    case 3: action(3); break;                                                                  \
    case 4: action(4); break;                                                                  \
    case 5: action(5); break;                                                                  \
    }

INLINE void down(int tile, long B, span s, front f, long i, const int32_t *border,
                 const double *m, number *work) {
    EACH_OF_SPAN {
        number sum[6], *x = GROUP(work);
        UNROLL for (int t = 0; t < tile; t++) sum[t] = x[border[i + t]];
        accumulate(tile, sum, m + 2 * (f.pivots + i), 1, f.pivots + f.border, f.pivots, x + f.first, 0);
        UNROLL for (int t = 0; t < tile; t++) x[border[i + t]] = sum[t];
    }
}

INLINE void up(int tile, long B, span s, front f, long i, const int32_t *border, const double *m,
               const number *reduced, number *solution) {
    const long width = f.pivots + f.border;
    EACH_OF_SPAN {
        number sum[6], *y = GROUP(solution);
        UNROLL for (int t = 0; t < tile; t++) sum[t] = (number){ZERO, ZERO};
        accumulate(tile, sum, m + 2 * i * width, width, 1, f.pivots, GROUP(reduced) + f.first, 0);
        if (border) accumulate(tile, sum, m + 2 * (i * width + f.pivots), width, 1, f.border, y, border);
        UNROLL for (int t = 0; t < tile; t++) y[f.first + i + t] = sum[t];
    }
}

/* Fronts are read by columns, or from last to first, which the processor does not foresee.
   FAR says that they do not stay in its nearest caches. */
#define MOST_FETCHED 8192
INLINE void fetch(front f, const double *matrices) {
    const long size = 2 * f.pivots * (f.pivots + f.border);
    for (long k = 0; k < size && k < MOST_FETCHED; k += 8) __builtin_prefetch(matrices + 2 * f.matrix + k);
}

/* Take the right-hand side to the basis of the factors, and eliminate down to the shared rows. */
static void eliminate(long B, span s, long cells, const double *change, long stride,
               const int32_t *place, long count, const front *fronts, const int32_t *indices,
               const double *matrices, double *rhs, number *work) {
    for (long cell = 0; cell < cells; cell++) EACH_OF_SPAN {
        const double *S = change + cell * stride;
        SCRATCH number u[NB];
        UNROLL for (int i = 0; i < NB; i++) u[i] = (number){RE(rhs, cell * NB + i), IM(rhs, cell * NB + i)};
        UNROLL for (int j = 0; j < NB; j++) {
            number sum = {ZERO, ZERO};
            UNROLL for (int i = 0; i < NB; i++)
                sum.re += S[i * NB + j] * u[i].re, sum.im += S[i * NB + j] * u[i].im;
            GROUP(work)[place[cell * NB + j]] = sum;
        }
    }
    for (long n = 0; n < count; n++) {
        const front f = fronts[n];
        if (FAR && n + 1 < count) fetch(fronts[n + 1], matrices);
#define DOWN(tile) down(tile, B, s, f, i, indices + f.index, matrices + 2 * f.matrix, work)
        IN_TILES(f.border, DOWN)
    }
}

/* Substitute back, and return to the orthonormal basis. */
static void substitute(long B, span s, long cells, const double *change, long stride,
                const int32_t *place, long count, const front *fronts, const int32_t *indices,
                const double *matrices, const number *reduced, number *solution, double *out) {
    for (long n = count - 1; n >= 0; n--) {
        const front f = fronts[n];
        if (FAR && n) fetch(fronts[n - 1], matrices);
#define UP(tile) up(tile, B, s, f, i, indices + f.index, matrices + 2 * f.matrix, reduced, solution)
        IN_TILES(f.pivots, UP)
    }
    for (long cell = 0; cell < cells; cell++) EACH_OF_SPAN {
        const double *S = change + cell * stride;
        SCRATCH number y[NB];
        UNROLL for (int j = 0; j < NB; j++) y[j] = GROUP(solution)[place[cell * NB + j]];
        UNROLL for (int i = 0; i < NB; i++) {
            number sum = {ZERO, ZERO};
            UNROLL for (int j = 0; j < NB; j++)
                sum.re += S[i * NB + j] * y[j].re, sum.im += S[i * NB + j] * y[j].im;
            RE(out, cell * NB + i) = sum.re, IM(out, cell * NB + i) = sum.im;
        }
    }
}

/* `sweeps` has 1 for eliminating and 2 for substituting. `width` samples go at a time, which keeps
   their work arrays in cache. */
void solve(long B, long width, long rows, long cells, const double *change, long stride,
           const int32_t *place, long count, const int64_t *layout, const int32_t *indices,
           double *forward, double *backward, const double *matrices, long sweeps, double *rhs,
           double *out) {
    const front *fronts = (const front *)layout;
    number *reduced = (number *)forward, *solution = (number *)backward;
    FLUSH_SUBNORMALS;
    for (long first = 0; first < B; first += width) {
        const span s = {first, first + width < B ? first + width : B, rows};
        if (sweeps & 1)
            eliminate(B, s, cells, change, stride, place, count, fronts, indices, matrices, rhs, reduced);
        if (sweeps & 2)
            substitute(B, s, cells, change, stride, place, count, fronts, indices, matrices, reduced,
                       solution, out);
    }
    RESTORE_SUBNORMALS;
}

/* Turn the correction x into the residual -i (blocks - typical) x that it leaves, after adding
   it to the solution. Sum the residual's squares. */
void correct(long B, long cells, double *blocks, const double *typical, double *x, double *solution,
             double *sums) {
    FLUSH_SUBNORMALS;
    for (long cell = 0; cell < cells; cell++) EACH_GROUP {
        SCRATCH number v[NB];
        lanes squares = ZERO;
        UNROLL for (int i = 0; i < NB; i++) {
            v[i] = (number){RE(x, cell * NB + i), IM(x, cell * NB + i)};
            RE(solution, cell * NB + i) += v[i].re, IM(solution, cell * NB + i) += v[i].im;
        }
        UNROLL for (int i = 0; i < NB; i++) {
            number sum = {ZERO, ZERO};
            UNROLL for (int j = 0; j < NB; j++) {
                const long k = cell * NP + PACKED(i, j);
                const lanes entry = AT(blocks, k) - typical[k];
                sum.re += entry * v[j].im, sum.im -= entry * v[j].re;
            }
            RE(x, cell * NB + i) = sum.re, IM(x, cell * NB + i) = sum.im;
            squares += sum.re * sum.re + sum.im * sum.im;
        }
        AT(sums, 0) += squares;
    }
    RESTORE_SUBNORMALS;
}
