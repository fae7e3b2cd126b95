/* The flows that couple the NC components of a system. A state has one component after another.
   `left` gets a 1 for each cell and sample in which an iteration did not settle. */
#include "in_a_cell.h"

#define ROW(j, i) (((j) * cells + cell) * NB + (i))
#define EACH_COMPONENT(j) UNROLL for (int j = 0; j < NC; j++)
#define EACH_UNKNOWN UNROLL for (int i = 0; i < NB; i++)
#if NC * (NB + NQ) > 128
#define ROOM static _Thread_local
#else
#define ROOM
#endif
#define CELL_PARAMETERS                                                                         \
    long B, long cells, const double *basis, long stride, const double *inverse_weights

#if !GENERATED
/* u <- matrix u, for a complex matrix that is the same everywhere. */
void mix(long B, long rows, const double *matrix, double *u) {
    for (long row = 0; row < rows; row++) EACH_GROUP {
        ROOM lanes re[NC], im[NC];
        EACH_COMPONENT(k) re[k] = RE(u, k * rows + row), im[k] = IM(u, k * rows + row);
        EACH_COMPONENT(j) {
            lanes r = ZERO, s = ZERO;
            EACH_COMPONENT(k) {
                const double a = matrix[2 * (j * NC + k)], b = matrix[2 * (j * NC + k) + 1];
                r += a * re[k] - b * im[k], s += a * im[k] + b * re[k];
            }
            RE(u, j * rows + row) = r, IM(u, j * rows + row) = s;
        }
    }
}

/* Sum conj(u) matrix u, for a Hermitian one. */
void mixed_products(long B, long rows, const double *matrix, double *u, double *sums) {
    FLUSH_SUBNORMALS;
    for (long row = 0; row < rows; row++) EACH_GROUP {
        lanes sum = ZERO;
        EACH_COMPONENT(j) EACH_COMPONENT(k) {
            const long p = j * rows + row, q = k * rows + row;
            sum += matrix[2 * (j * NC + k)] * (RE(u, p) * RE(u, q) + IM(u, p) * IM(u, q));
            sum += matrix[2 * (j * NC + k) + 1] * (IM(u, p) * RE(u, q) - RE(u, p) * IM(u, q));
        }
        AT(sums, 0) += sum;
    }
    RESTORE_SUBNORMALS;
}

/* Sum ∫ Σ G_jk |u_j|² |u_k|². */
void cross_integrals(CELL_PARAMETERS, const double *G, double *u, double *sums) {
    FLUSH_SUBNORMALS;
    EACH_FEW_CELLS EACH_GROUP {
        lanes sum = ZERO;
        EACH_OF_THE_FEW for (int q = 0; q < NQ; q++) {
            ROOM lanes rho[NC];
            lanes value = ZERO;
            EACH_COMPONENT(j) rho[j] = weighted_density(B, g, basis + cell * stride, q, u, j * cells + cell);
            EACH_COMPONENT(j) EACH_COMPONENT(k) value += G[j * NC + k] * rho[j] * rho[k];
            sum += value * inverse_weights[cell * NQ + q];
        }
        AT(sums, 0) += sum;
    }
    RESTORE_SUBNORMALS;
}

INLINE void turn_some_nodes(int count, long first, long B, long g, long cells, const double *inverse_weights,
                            const double *G, double tau, const own_angles *own, double *u) {
    ROOM lanes rho[NC][ANGLES];
    EACH_COMPONENT(j) EACH_ANGLE {
        const long row = j * cells + first + a;
        rho[j][a] = (RE(u, row) * RE(u, row) + IM(u, row) * IM(u, row)) * inverse_weights[first + a];
    }
    EACH_COMPONENT(j) {
        lanes angle[ANGLES] = {ZERO}, cosine[ANGLES], sine[ANGLES];
        EACH_ANGLE angle[a] = ZERO + (own[j].shared ? own[j].shared[first + a] : 0.0);
        EACH_COMPONENT(k) EACH_ANGLE angle[a] += G[j * NC + k] * rho[k][a];
        EACH_ANGLE angle[a] = tau * angle[a] + (own[j].noise ? AT(own[j].noise, first + a) : ZERO);
        any_turns(count, angle, cosine, sine);
        EACH_ANGLE {
            const long row = j * cells + first + a;
            const lanes re = RE(u, row), im = IM(u, row);
            RE(u, row) = cosine[a] * re + sine[a] * im, IM(u, row) = cosine[a] * im - sine[a] * re;
        }
    }
}

/* For cells of one node: the exact flow of the multipliers noise / tau + shared + Σ G_jk |u_k|². */
void turn_nodes(CELL_PARAMETERS, const double *G, double tau, const own_angles *own, double *u) {
#if NQ == 1
    FLUSH_SUBNORMALS;
    long cell = 0;
    for (; cell + ANGLES <= cells; cell += ANGLES) EACH_GROUP
        turn_some_nodes(ANGLES, cell, B, g, cells, inverse_weights, G, tau, own, u);
    for (; cell < cells; cell++) EACH_GROUP turn_some_nodes(1, cell, B, g, cells, inverse_weights, G, tau, own, u);
    RESTORE_SUBNORMALS;
#endif
}

/* The flow of the multipliers Σ G_jk |u_k|² over a unit of time. In each cell, the mean densities turn
   the phases exactly, and the rest takes a step of the midpoint rule. */
void cross_turn(CELL_PARAMETERS, const double *G, double *u, int8_t *left) {
    FLUSH_SUBNORMALS;
    for (long cell = 0; cell < cells; cell++) {
        const double *table = basis + cell * stride;
        double volume = 0;
        for (int q = 0; q < NQ; q++) volume += 1 / inverse_weights[cell * NQ + q];
        EACH_GROUP {
            ROOM lanes re[NC][NB], im[NC][NB], a[NC][NB], b[NC][NB], r[NC], s[NC], rho[NC], charge[NC], angle[NC];
            lanes excess = ZERO;
            EACH_COMPONENT(j) {
                charge[j] = ZERO;
                EACH_UNKNOWN {
                    re[j][i] = RE(u, ROW(j, i)), im[j][i] = IM(u, ROW(j, i));
                    charge[j] += re[j][i] * re[j][i] + im[j][i] * im[j][i];
                }
            }
            for (int count = 0; count < 100; count++) {
                EACH_COMPONENT(j) {
                    rho[j] = ZERO;
                    EACH_UNKNOWN rho[j] += (re[j][i] * re[j][i] + im[j][i] * im[j][i]) * (1 / volume);
                }
                EACH_COMPONENT(j) {
                    lanes mean = ZERO;
                    EACH_COMPONENT(k) mean += G[j * NC + k] * rho[k];
                    EACH_UNKNOWN a[j][i] = -mean * re[j][i], b[j][i] = -mean * im[j][i];
                    if (!count) angle[j] = mean;
                }
                for (int q = 0; q < NQ; q++) {
                    EACH_COMPONENT(j) {
                        r[j] = s[j] = ZERO;
                        EACH_UNKNOWN r[j] += table[q * NB + i] * re[j][i], s[j] += table[q * NB + i] * im[j][i];
                        rho[j] = (r[j] * r[j] + s[j] * s[j]) * inverse_weights[cell * NQ + q];
                    }
                    EACH_COMPONENT(j) {
                        lanes m = ZERO;
                        EACH_COMPONENT(k) m += G[j * NC + k] * rho[k];
                        r[j] *= m, s[j] *= m;
                        EACH_UNKNOWN a[j][i] += table[q * NB + i] * r[j], b[j][i] += table[q * NB + i] * s[j];
                    }
                }
                EACH_COMPONENT(j) {
                    lanes change = ZERO;
                    EACH_UNKNOWN {
                        const lanes x = RE(u, ROW(j, i)) + 0.5 * b[j][i], y = IM(u, ROW(j, i)) - 0.5 * a[j][i];
                        change += (x - re[j][i]) * (x - re[j][i]) + (y - im[j][i]) * (y - im[j][i]);
                        re[j][i] = x, im[j][i] = y;
                    }
                    change -= (count < 50 ? 2e-31 : 1e-28) * (1 + angle[j] * angle[j]) * charge[j];
                    excess = (j ? excess : ZERO) + CHOOSE(change <= 0, 0.0, 1.0);
                }
                if (largest(excess) <= 0) break;
            }
            for (int l = 0; l < LANES; l++) left[cell * B + g + l] = LANE(excess, l) > 0;
            EACH_COMPONENT(j) {
                EACH_UNKNOWN re[j][i] = 2 * re[j][i] - RE(u, ROW(j, i)), im[j][i] = 2 * im[j][i] - IM(u, ROW(j, i));
                store_turned(B, g, angle[j], re[j], im[j], u, j * cells + cell);
            }
        }
    }
    RESTORE_SUBNORMALS;
}

#else
/* F in place, for the real and the imaginary part of each component in turn. Its C follows this
   file. It reads its numbers from c, and NF fields at a point. */
INLINE void force_at(int count, lanes *rho, const double *c, const double *field);

#define EACH_PART UNROLL for (int p = 0; p < 2 * NC; p++)
#define ENTRY(array, p, i) AT(array, 2 * ROW((p) / 2, i) + (p) % 2)

/* The projection of F(x) in a cell. */
INLINE void cell_force(const double *table, const double *roots, const double *c, const double *fields,
                       lanes x[][NB], lanes f[][NB]) {
    EACH_PART EACH_UNKNOWN f[p][i] = ZERO;
    for (int q = 0; q < NQ; q++) {
        ROOM lanes z[2 * NC];
        EACH_PART {
            z[p] = ZERO;
            EACH_UNKNOWN z[p] += table[q * NB + i] * x[p][i];
            z[p] *= roots[2 * q + 1];
        }
        force_at(1, z, c, fields + q * NF);
        EACH_PART EACH_UNKNOWN f[p][i] += table[q * NB + i] * roots[2 * q] * z[p];
    }
}

/* `roots` has the root of each weight, and then its inverse. */
#define FORCE_PARAMETERS                                                                        \
    long B, long cells, const double *basis, long stride, const double *roots, const double *c,    \
        const double *fields
#define CELL_FORCE(x, f) cell_force(basis + cell * stride, roots + 2 * cell * NQ, c, fields + cell * NQ * NF, x, f)

void forces(FORCE_PARAMETERS, double *u, double *out) {
    for (long cell = 0; cell < cells; cell++) EACH_GROUP {
        ROOM lanes x[2 * NC][NB], f[2 * NC][NB];
        EACH_PART EACH_UNKNOWN x[p][i] = ENTRY(u, p, i);
        CELL_FORCE(x, f);
        EACH_PART EACH_UNKNOWN ENTRY(out, p, i) = f[p][i];
    }
}

/* A step of du = -i F(u) dt by Gauss's method of order 4, which keeps every quadratic invariant. */
void react(FORCE_PARAMETERS, double tau, double *u, int8_t *left) {
    const double a[2][2] = {{0.25, 0.25 - sqrt(3) / 6}, {0.25 + sqrt(3) / 6, 0.25}};
    FLUSH_SUBNORMALS;
    for (long cell = 0; cell < cells; cell++) EACH_GROUP {
        ROOM lanes x[2 * NC][NB], f[2 * NC][NB], k[2][2 * NC][NB], changes[NC], sizes[NC];
        lanes unsettled = ZERO + 1, before = ZERO + INFINITY;
        EACH_PART EACH_UNKNOWN k[0][p][i] = k[1][p][i] = ZERO;
        for (int count = 0; count < 200 && largest(unsettled) > 0; count++) {
            EACH_COMPONENT(j) changes[j] = sizes[j] = ZERO;
            for (int stage = 0; stage < 2; stage++) {
                EACH_PART EACH_UNKNOWN x[p][i] = ENTRY(u, p, i) + a[stage][0] * k[0][p][i] + a[stage][1] * k[1][p][i];
                CELL_FORCE(x, f);
                EACH_PART EACH_UNKNOWN {
                    const lanes next = (p % 2 ? -tau : tau) * f[p ^ 1][i], gap = next - k[stage][p][i];
                    changes[p / 2] += gap * gap, sizes[p / 2] += x[p][i] * x[p][i];
                    k[stage][p][i] = next;
                }
            }
            /* Each component to its own round-off, unless that of the others keeps it from there. */
            lanes change = ZERO, size = ZERO, rough = ZERO;
            EACH_COMPONENT(j) {
                change += changes[j], size += sizes[j];
                rough += CHOOSE(changes[j] <= 1e-31 * sizes[j], 0.0, 1.0);
            }
            rough *= CHOOSE(change <= 1e-28 * size, CHOOSE(change < before, 1.0, 0.0), 1.0);
            unsettled = CHOOSE(size < INFINITY, CHOOSE(rough > 0, unsettled, 0.0), 1.0), before = change;
        }
        for (int l = 0; l < LANES; l++) left[cell * B + g + l] = LANE(unsettled, l) > 0;
        EACH_PART EACH_UNKNOWN ENTRY(u, p, i) += 0.5 * (k[0][p][i] + k[1][p][i]);
    }
    RESTORE_SUBNORMALS;
}
#endif
