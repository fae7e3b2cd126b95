/* The kernels of BoxBasis and BoxKernels. A cell has SIDE nodes along each of its DIMENSION axes. */
#include "functions.h"

#define POWER(n) (DIMENSION == 1 ? (n) : DIMENSION == 2 ? (n) * (n) : (n) * (n) * (n))
/* The points along an axis that determine |u|². */
#define FINE (2 * SIDE - 1)
enum { NODES = POWER(SIDE), POINTS = POWER(FINE) };

/* The real or imaginary `part` of a cell, at the points of `line`, (FINE, SIDE), along each axis. Each
   product moves its axis to the back. */
INLINE const lanes *refined(long B, long g, const double *line, double *u, long cell, int part) {
    static _Thread_local lanes room[3][POINTS];
    lanes *x = room[DIMENSION % 2 ? 2 : part], *y = room[DIMENSION % 2 ? part : 2];
    for (int i = 0; i < NODES; i++) x[i] = AT(u, 2 * (cell * NODES + i) + part);
    for (int axis = 0, rest = NODES / SIDE; axis < DIMENSION; axis++, rest = rest / SIDE * FINE) {
        for (int r = 0; r < rest; r++)
            for (int q = 0; q < FINE; q++) {
                lanes sum = ZERO;
                UNROLL for (int i = 0; i < SIDE; i++) sum += line[q * SIDE + i] * x[i * rest + r];
                y[r * FINE + q] = sum;
            }
        lanes *const done = y;
        y = x, x = done;
    }
    return x;
}

void densities(long B, long cells, const double *line, double *u, double *out) {
    FLUSH_SUBNORMALS;
    for (long cell = 0; cell < cells; cell++) EACH_GROUP {
        const lanes *re = refined(B, g, line, u, cell, 0), *im = refined(B, g, line, u, cell, 1);
        for (int q = 0; q < POINTS; q++) AT(out, cell * POINTS + q) = re[q] * re[q] + im[q] * im[q];
    }
    RESTORE_SUBNORMALS;
}

/* The largest of those, for coefficients in the orthonormal basis. */
void peaks(long B, long cells, const double *line, const double *volumes, double *u, double *most) {
    FLUSH_SUBNORMALS;
    for (long cell = 0; cell < cells; cell++) EACH_GROUP {
        const lanes *re = refined(B, g, line, u, cell, 0), *im = refined(B, g, line, u, cell, 1);
        const double scale = 1 / volumes[cell];
        lanes peak = AT(most, 0);
        for (int q = 0; q < POINTS; q++) {
            const lanes density = scale * (re[q] * re[q] + im[q] * im[q]);
            peak = CHOOSE(density > peak, density, peak);
        }
        AT(most, 0) = peak;
    }
    RESTORE_SUBNORMALS;
}

/* out = u times a complex number for each node, or times its conjugate if `sign` is -1. */
void rephase(long B, long nodes, const double *phases, double sign, double *u, double *out) {
    for (long node = 0; node < nodes; node++) EACH_GROUP {
        const double c = phases[2 * node], s = sign * phases[2 * node + 1];
        const lanes re = RE(u, node), im = IM(u, node);
        RE(out, node) = c * re - s * im, IM(out, node) = c * im + s * re;
    }
}

/* As in cells.c. `top` is the polynomial of the highest degree along an axis. */
void box_readings(long B, long cells, const double *top, double alpha, double beta, double *old,
                   double *new, double *sums) {
    FLUSH_SUBNORMALS;
    for (long cell = 0; cell < cells; cell++) EACH_GROUP {
        SCRATCH lanes x[2 * NODES];
        lanes change = ZERO, both = ZERO, charge = ZERO, highest = ZERO;
        UNROLL for (long i = 0, row = cell * NODES; i < NODES; i++, row++) {
            const lanes r = x[2 * i] = RE(new, row), s = x[2 * i + 1] = IM(new, row);
            const lanes sum_r = r + RE(old, row), sum_s = s + IM(old, row);
            const lanes a = alpha * (r - RE(old, row)) - beta * sum_s;
            const lanes b = alpha * (s - IM(old, row)) + beta * sum_r;
            change += a * a + b * b, both += sum_r * sum_r + sum_s * sum_s, charge += r * r + s * s;
        }
        UNROLL for (int axis = 0, stride = 2; axis < DIMENSION; axis++, stride *= SIDE)
            UNROLL for (int plane = 0; plane < 2 * NODES; plane += stride * SIDE)
                UNROLL for (int first = 0; first < stride; first++) {
                    lanes *const line = x + plane + first;
                    lanes part = ZERO;
                    UNROLL for (int i = 0; i < SIDE; i++) part += top[i] * line[i * stride];
                    if (axis < DIMENSION - 1) UNROLL for (int i = 0; i < SIDE; i++) line[i * stride] -= top[i] * part;
                    highest += part * part;
                }
        AT(sums, 0) += change, AT(sums, 1) += both, AT(sums, 2) += charge, AT(sums, 3) += highest;
    }
    RESTORE_SUBNORMALS;
}
