/* The kernels of LawKernels, for a function of the density whose C follows this file. It reads its
   numbers from c, and NF fields at a point. Each cell has NQ rows of those, and then their mean. */
#include "in_a_cell.h"

/* The law in place, at up to POINTS consecutive points. Each stage is done for all of them before
   the next, so that their long chains of operations overlap. */
INLINE void law_at(int count, lanes *rho, const double *c, const double *field);
/* Its integral from 0, if HAS_PRIMITIVE. */
INLINE void primitive_at(int count, lanes *rho, const double *c, const double *field);

INLINE lanes law(lanes rho, const double *c, const double *field) {
    law_at(1, &rho, c, field);
    return rho;
}

INLINE void laws(int count, lanes *rho, const double *c, const double *field) {
    int q = 0;
    for (; q + POINTS <= count; q += POINTS) law_at(POINTS, rho + q, c, field + q * NF);
    if (count % POINTS) law_at(count % POINTS, rho + q, c, field + q * NF);
}

#define LAW_PARAMETERS                                                                          \
    long B, long cells, const double *basis, long stride, const double *inverse_weights,       \
        const double *c, const double *fields
#define FIELDS(q) (fields + (cell * (NQ + 1) + (q)) * NF)
/* Never quite 0, so that a law may hold a logarithm or 0/0. */
#define DENSITY(q, weighted) ((weighted) * inverse_weights[cell * NQ + (q)] + 1e-300)

/* Half the mass matrices weighted by noise + shared + dt f(|u|²). */
void law_blocks(LAW_PARAMETERS, double dt, double *noise, const double *shared,
                       double *u, double *blocks) {
    FLUSH_SUBNORMALS;
    for (long cell = 0; cell < cells; cell++) EACH_GROUP {
        const double *table = basis + cell * stride;
        SCRATCH lanes half[NQ];
        UNROLL for (int q = 0; q < NQ; q++) half[q] = DENSITY(q, weighted_density(B, g, table, q, u, cell));
        laws(NQ, half, c, FIELDS(0));
        UNROLL for (int q = 0; q < NQ; q++)
            half[q] = 0.5 * (shared[cell * NQ + q] + (noise ? AT(noise, cell * NQ + q) : ZERO) + dt * half[q]);
        store_block(B, g, table, half, blocks, cell);
    }
    RESTORE_SUBNORMALS;
}

/* Sum ∫F(|u|²), with F' = f. Without a formula for it, `rule` has nodes and weights on [0, 1]. */
void integrate_primitive(LAW_PARAMETERS, long count, const double *rule, double *u, double *sums) {
    FLUSH_SUBNORMALS;
    EACH_FEW_CELLS EACH_GROUP {
        lanes sum = ZERO;
        EACH_OF_THE_FEW UNROLL for (int q = 0; q < NQ; q++) {
            const lanes weighted = weighted_density(B, g, basis + cell * stride, q, u, cell);
            lanes rho = DENSITY(q, weighted);
#if HAS_PRIMITIVE
            primitive_at(1, &rho, c, FIELDS(q));
            sum += rho * (1 / inverse_weights[cell * NQ + q]);
#else
            lanes mean = ZERO;
            for (long n = 0; n < count; n++) mean += rule[count + n] * law(rule[n] * rho + 1e-300, c, FIELDS(q));
            sum += mean * weighted;
#endif
        }
        AT(sums, 0) += sum;
    }
    RESTORE_SUBNORMALS;
}

/* The flow of the multiplier f(|u|²) in each cell. The cell's mean density is conserved, so f of
   that turns the phase exactly; the rest takes one step of the midpoint rule. `left` gets a 1 for
   each cell and sample in which that did not settle. */
void law_turn(LAW_PARAMETERS, double tau, double *u, int8_t *left) {
    FLUSH_SUBNORMALS;
    for (long cell = 0; cell < cells; cell++) {
        const double *table = basis + cell * stride;
        double volume = 0;
        for (int q = 0; q < NQ; q++) volume += 1 / inverse_weights[cell * NQ + q];
        const double uniform = 1 / volume;
        EACH_GROUP {
            SCRATCH lanes re[NB], im[NB];
            lanes charge = ZERO, excess = ZERO, angle = ZERO;
            UNROLL for (int i = 0; i < NB; i++) {
                re[i] = RE(u, cell * NB + i), im[i] = IM(u, cell * NB + i);
                charge += re[i] * re[i] + im[i] * im[i];
            }
            for (int count = 0; count < 100; count++) {
                SCRATCH lanes a[NB], b[NB];
                lanes squares = ZERO, change = ZERO;
                UNROLL for (int i = 0; i < NB; i++) squares += re[i] * re[i] + im[i] * im[i];
                SCRATCH lanes r[NQ], s[NQ], w[NQ + 1];
                UNROLL for (int q = 0; q < NQ; q++) {
                    r[q] = s[q] = ZERO;
                    UNROLL for (int i = 0; i < NB; i++) r[q] += table[q * NB + i] * re[i], s[q] += table[q * NB + i] * im[i];
                    w[q] = DENSITY(q, r[q] * r[q] + s[q] * s[q]);
                }
                w[NQ] = uniform * squares + 1e-300;
                laws(NQ + 1, w, c, FIELDS(0));
                const lanes mean = tau * w[NQ];
                UNROLL for (int i = 0; i < NB; i++) a[i] = -mean * re[i], b[i] = -mean * im[i];
                UNROLL for (int q = 0; q < NQ; q++) {
                    r[q] *= tau * w[q], s[q] *= tau * w[q];
                    UNROLL for (int i = 0; i < NB; i++) a[i] += table[q * NB + i] * r[q], b[i] += table[q * NB + i] * s[q];
                }
                if (!count) angle = mean;
                UNROLL for (int i = 0; i < NB; i++) {
                    const lanes r = RE(u, cell * NB + i) + 0.5 * b[i], s = IM(u, cell * NB + i) - 0.5 * a[i];
                    change += (r - re[i]) * (r - re[i]) + (s - im[i]) * (s - im[i]);
                    re[i] = r, im[i] = s;
                }
                /* A large mean leaves its round-off in what is left of the multiplier, and a law
                   may have more of its own. */
                excess = change - (count < 50 ? 2e-31 : 1e-28) * (1 + mean * mean) * charge;
                if (largest(excess) <= 0) break;
            }
            for (int l = 0; l < LANES; l++) left[cell * B + g + l] = !(LANE(excess, l) <= 0);
            UNROLL for (int i = 0; i < NB; i++)
                re[i] = 2 * re[i] - RE(u, cell * NB + i), im[i] = 2 * im[i] - IM(u, cell * NB + i);
            store_turned(B, g, angle, re, im, u, cell);
        }
    }
    RESTORE_SUBNORMALS;
}

INLINE void turn_some_nodes(int count, long first, long B, long g, const double *inverse_weights, const double *c,
                            const double *fields, double tau, double *noise, const double *shared, double *u) {
    lanes angle[ANGLES] = {ZERO}, cosine[ANGLES], sine[ANGLES];
    EACH_ANGLE {
        const long cell = first + a;
        const lanes rho = DENSITY(0, RE(u, cell) * RE(u, cell) + IM(u, cell) * IM(u, cell));
        angle[a] = tau * (law(rho, c, FIELDS(0)) + (shared ? shared[cell] : 0.0)) + (noise ? AT(noise, cell) : ZERO);
    }
    any_turns(count, angle, cosine, sine);
    EACH_ANGLE {
        const lanes re = RE(u, first + a), im = IM(u, first + a);
        RE(u, first + a) = cosine[a] * re + sine[a] * im, IM(u, first + a) = cosine[a] * im - sine[a] * re;
    }
}

/* For cells of one node: the exact flow of the multiplier noise / tau + shared + f(|u|²). */
void law_turn_nodes(LAW_PARAMETERS, double tau, double *noise, const double *shared, double *u) {
#if NQ == 1
    FLUSH_SUBNORMALS;
    long cell = 0;
    /* With these constants, the compiler can take several nodes of a single path at once. */
    for (; LANES == 1 && B == 1 && cell + ANGLES <= cells; cell += ANGLES)
        turn_some_nodes(ANGLES, cell, 1, 0, inverse_weights, c, fields, tau, noise, shared, u);
    for (; cell + ANGLES <= cells; cell += ANGLES) EACH_GROUP
        turn_some_nodes(ANGLES, cell, B, g, inverse_weights, c, fields, tau, noise, shared, u);
    for (; cell < cells; cell++) EACH_GROUP turn_some_nodes(1, cell, B, g, inverse_weights, c, fields, tau, noise, shared, u);
    RESTORE_SUBNORMALS;
#endif
}

/* The square of the most that γ dt may change by in half a step. */
#define STEEPEST 1e-6

/* ∫γ dt along ρ' = -2γ(ρ)ρ, by the exponential midpoint rule. Each sample takes shorter steps where
   γ changes quickly, and gets NaN if that leads nowhere. */
static __attribute__((noinline)) lanes loss_in_steps(lanes rho, double duration, const double *c,
                                                     const double *field) {
    lanes loss = ZERO, left = ZERO + duration, step = left;
    for (int count = 0; count < 5000; count++) {
        const lanes rate = law(rho, c, field), middle = law(rho * lane_exp(-step * rate) + 1e-300, c, field);
        const lanes error = step * (middle - rate), squared = error * error;
        const lanes taken = CHOOSE(squared <= STEEPEST, step, 0.0);
        const lanes lost = CHOOSE(taken > 0, taken * middle, 0 * rate);
        loss += lost, rho = rho * lane_exp(-2 * lost) + 1e-300;
        left = CHOOSE(loss == loss, left - taken, 0.0);
        step = CHOOSE(taken > 0, 2 * step, 0.5 * step);
        step = CHOOSE(step < left, step, left);
        if (largest(left) <= 0) break;
    }
    return CHOOSE(left > 0, (double)NAN, loss);
}

/* exp(-x) for |x| up to 0.01. */
INLINE lanes small_decay(lanes x) {
    return 1 - x * (1 - x * (1. / 2 - x * (1. / 6 - x * (1. / 24 - x * (1. / 120 - x * (1. / 720))))));
}

/* u <- the projection of exp(-∫γ dt) u, for the damping γ(|u|²). */
void decay(LAW_PARAMETERS, double tau, double *u) {
    FLUSH_SUBNORMALS;
    for (long cell = 0; cell < cells; cell++) EACH_GROUP {
        const double *table = basis + cell * stride;
        SCRATCH lanes r[NQ], s[NQ], factor[NQ];
        lanes size = ZERO, steepness = ZERO;
        UNROLL for (int q = 0; q < NQ; q++) {
            r[q] = s[q] = ZERO;
            UNROLL for (int i = 0; i < NB; i++)
                r[q] += table[q * NB + i] * RE(u, cell * NB + i), s[q] += table[q * NB + i] * IM(u, cell * NB + i);
            const lanes rho = DENSITY(q, r[q] * r[q] + s[q] * s[q]), first = tau * law(rho, c, FIELDS(q));
            const lanes loss = tau * law(rho * small_decay(first), c, FIELDS(q));
            factor[q] = small_decay(loss);
            size += first * first, steepness += (loss - first) * (loss - first);
        }
        /* The short way above gives the same, where it holds. */
        if (!(largest(size * 1e4 + steepness * (1 / STEEPEST)) <= 1))
            for (int q = 0; q < NQ; q++)
                factor[q] = lane_exp(-loss_in_steps(DENSITY(q, r[q] * r[q] + s[q] * s[q]), tau, c, FIELDS(q)));
        UNROLL for (int q = 0; q < NQ; q++) r[q] *= factor[q], s[q] *= factor[q];
        UNROLL for (int i = 0; i < NB; i++) {
            lanes re = ZERO, im = ZERO;
            UNROLL for (int q = 0; q < NQ; q++) re += table[q * NB + i] * r[q], im += table[q * NB + i] * s[q];
            RE(u, cell * NB + i) = re, IM(u, cell * NB + i) = im;
        }
    }
    RESTORE_SUBNORMALS;
}
