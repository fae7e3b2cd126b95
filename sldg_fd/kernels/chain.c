/* The kernel of Chain. Each Schur complement is complex symmetric with real part at least I,
   so LDLᵀ needs no pivoting and all samples take the same instructions. */

typedef struct {
    lanes re, im;
} number;

INLINE number times(number a, number b) {
    return (number){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

/* c - a b */
INLINE number minus_product(number c, number a, number b) {
    return (number){c.re - a.re * b.re + a.im * b.im, c.im - a.re * b.im - a.im * b.re};
}

INLINE number reciprocal(number a) {
    lanes scale = 1 / (a.re * a.re + a.im * a.im);
    return (number){a.re * scale, -a.im * scale};
}

/* i vᵀx for a real v */
INLINE number i_dot(const double *v, const number *x) {
    number sum = {ZERO, ZERO};
    UNROLL for (int i = 0; i < NB; i++) sum.re -= v[i] * x[i].im, sum.im += v[i] * x[i].re;
    return sum;
}

/* In place: L below the diagonal, and the reciprocals of D on it. */
INLINE void factorise_block(number *S) {
    UNROLL for (int k = 0; k < NB; k++) {
        S[PACKED(k, k)] = reciprocal(S[PACKED(k, k)]);
        UNROLL for (int i = NB - 1; i > k; i--) {
            number l = times(S[PACKED(i, k)], S[PACKED(k, k)]);
            UNROLL for (int j = k + 1; j <= i; j++)
                S[PACKED(i, j)] = minus_product(S[PACKED(i, j)], l, S[PACKED(j, k)]);
            S[PACKED(i, k)] = l;
        }
    }
}

INLINE void substitute(const number *S, number *x) {
    UNROLL for (int i = 1; i < NB; i++)
        UNROLL for (int j = 0; j < i; j++) x[i] = minus_product(x[i], S[PACKED(i, j)], x[j]);
    UNROLL for (int i = NB - 1; i >= 0; i--) {
        x[i] = times(x[i], S[PACKED(i, i)]);
        UNROLL for (int j = i + 1; j < NB; j++) x[i] = minus_product(x[i], S[PACKED(j, i)], x[j]);
    }
}

/* Two systems go down the chain together: y for the given right-hand side, and w for the
   vector v = a - b of the ring's last link. z is the response to the next cell. */
typedef struct {
    number y[NB], w[NB], z[NB];
} cell_work;

void solve_chain(long B, long cells, const int64_t *order, const double *diagonal,
                 const double *ahead, const double *behind, double *blocks, double *rhs,
                 double *room, double *out) {
    cell_work *work = (cell_work *)room;
    const double *a_last = ahead + (cells - 1) * NB, *b_first = behind;
    FLUSH_SUBNORMALS;
    EACH_GROUP {
        number from_y = {ZERO, ZERO}, from_w = {ZERO + 1, ZERO}, from_z = {ZERO, ZERO};
        for (long c = 0; c < cells; c++) {
            const double *a = ahead + c * NB, *b = behind + c * NB;
            SCRATCH number S[NP], y[NB], w[NB], z[NB];
            UNROLL for (int i = 0; i < NB; i++) {
                UNROLL for (int j = 0; j <= i; j++) {
                    lanes entry = diagonal[c * NP + PACKED(i, j)] +
                                  AT(blocks, order[c] * NP + PACKED(i, j));
                    S[PACKED(i, j)] = (number){(double)(i == j) + b[i] * b[j] * from_z.im,
                                               entry - b[i] * b[j] * from_z.re};
                }
                y[i] = (number){RE(rhs, order[c] * NB + i) - b[i] * from_y.re,
                                IM(rhs, order[c] * NB + i) - b[i] * from_y.im};
                w[i] = (number){(c == cells - 1 ? a[i] : 0.0) - b[i] * from_w.re,
                                -b[i] * from_w.im};
                z[i] = (number){ZERO + a[i], ZERO};
            }
            factorise_block(S);
            substitute(S, z), substitute(S, y), substitute(S, w);
            from_z = i_dot(a, z), from_y = i_dot(a, y), from_w = i_dot(a, w);
            UNROLL for (int i = 0; i < NB; i++)
                work[c].y[i] = y[i], work[c].w[i] = w[i], work[c].z[i] = z[i];
        }
        for (long c = cells - 2; c >= 0; c--) {
            number next_y = i_dot(behind + (c + 1) * NB, work[c + 1].y);
            number next_w = i_dot(behind + (c + 1) * NB, work[c + 1].w);
            UNROLL for (int i = 0; i < NB; i++) {
                work[c].y[i] = minus_product(work[c].y[i], work[c].z[i], next_y);
                work[c].w[i] = minus_product(work[c].w[i], work[c].z[i], next_w);
            }
        }
        /* Sherman-Morrison for the term -i v vᵀ: x = y - w (i vᵀy) / (i vᵀw - 1). */
        number y_first = i_dot(b_first, work[0].y), w_first = i_dot(b_first, work[0].w);
        number y_last = i_dot(a_last, work[cells - 1].y), w_last = i_dot(a_last, work[cells - 1].w);
        number share = times((number){y_last.re - y_first.re, y_last.im - y_first.im},
                             reciprocal((number){w_last.re - w_first.re - 1, w_last.im - w_first.im}));
        for (long c = 0; c < cells; c++) UNROLL for (int i = 0; i < NB; i++) {
            number x = minus_product(work[c].y[i], work[c].w[i], share);
            RE(out, order[c] * NB + i) = x.re, IM(out, order[c] * NB + i) = x.im;
        }
    }
    RESTORE_SUBNORMALS;
}
