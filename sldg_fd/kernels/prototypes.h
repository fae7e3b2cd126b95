/* The functions that Python calls. cffi reads this file, and so does the compiler, which refuses a
   definition that differs from it. */

typedef struct {
    const int64_t *start;
    int32_t *column;
    real *value;
} csr;

/* boxes.c */
void densities(long B, long cells, const double *line, double *u, double *out);
void peaks(long B, long cells, const double *line, const double *volumes, double *u, double *most);
void rephase(long B, long nodes, const double *phases, double sign, double *u, double *out);
void box_readings(long B, long cells, const double *top, double alpha, double beta, double *old,
    double *new, double *sums);

/* cells.c */
void charges(long B, long rows, double *u, double *sums);
void density_integrals(long B, long cells, const double *basis, long stride, const double *f,
    double *u, double *sums);
void block_integrals(long B, long cells, const double *blocks, double *u, double *sums);
void multiplier_blocks(long B, long cells, const double *basis, long stride, double *noise,
    const double *shared, double *blocks);
void cell_products(long B, long cells, long columns, const double *matrices, long stride,
    double scale, double *x, double *start, double *out);
void largest_density(long B, long cells, const double *values, long count, long stride,
    const double *scales, double *u, double *most);
void extrapolate(long B, long rows, double *old, double *mid, double *sums);
void compare(long B, long rows, double *new, double *old, double *sums);
void step_readings(long B, long cells, const double *lower, long count, long stride, double alpha,
    double beta, double *old, double *new, double *sums);

/* chain.c */
void solve_chain(long B, long cells, const int64_t *order, const double *diagonal,
    const double *ahead, const double *behind, double *blocks, double *rhs, double *room,
    double *out);

/* draws.c */
void normal_pairs(long B, long count, const uint64_t *labels, uint64_t *keys, long position,
    double *out);

/* factors.c */
/* Its pivots are consecutive rows. Its matrix is [W, -G], (pivots, pivots + border), with W the
   inverse of the pivots' block and G that times their coupling to the border. */
typedef struct {
    int64_t first, pivots, border, index, matrix;
} front;

void count_lanes(long B, int64_t *count);
void solve(long B, long width, long rows, long cells, const double *change, long stride,
    const int32_t *place, long count, const int64_t *layout, const int32_t *indices,
    double *forward, double *backward, const double *matrices, long sweeps, double *rhs,
    double *out);
void correct(long B, long cells, double *blocks, const double *typical, double *x, double *solution,
    double *sums);

/* fronts.c */
/* A Tier. The rows of part i begin at rows[starts[i]], with its pivots. */
typedef struct {
    const int64_t *starts, *pivots, *borders, *rows;
} tier;

typedef struct {
    const int64_t *start, *column;
    const complex_number *value;
} complex_rows;

void assemble_fronts(long B, const complex_rows *A, int64_t *slot, const tier *parts,
    const tier *halves, const complex_number *updates, long width, long first, long count, long p,
    long b, complex_number *heads, complex_number *tails);

/* incomplete.h */
typedef struct {
    const int64_t *start;
    const int32_t *column;
    const double *value;
} given;

void count_sides(long B, long cells, long owned, const given *H, int64_t *lower, int64_t *upper);
void factorise(long B, long cells, long owned, const given *H, const csr *sides, real *inverses);

/* kicks.c */
void turn(long B, long cells, const double *basis, long stride, double *noise, const double *shared,
    double *u, int8_t *left);

/* laws.c */
void law_blocks( long B, long cells, const double *basis, long stride,
    const double *inverse_weights, const double *c, const double *fields, double dt, double *noise,
    const double *shared, double *u, double *blocks);
void integrate_primitive( long B, long cells, const double *basis, long stride,
    const double *inverse_weights, const double *c, const double *fields, long count,
    const double *rule, double *u, double *sums);
void law_turn( long B, long cells, const double *basis, long stride, const double *inverse_weights,
    const double *c, const double *fields, double tau, double *u, int8_t *left);
void law_turn_nodes( long B, long cells, const double *basis, long stride,
    const double *inverse_weights, const double *c, const double *fields, double tau, double *noise,
    const double *shared, double *u);
void decay( long B, long cells, const double *basis, long stride, const double *inverse_weights,
    const double *c, const double *fields, double tau, double *u);

/* line_rows.c */
void reflect(long B, long width, long lines, long n, const int32_t *table, long count,
    const csr *factors, const double *inverses, double *room, double *u, double *out);
void add_products(long B, long width, long lines, long n, const int32_t *table, long rows,
    const csr *A, long crossed, double *room, double *u, double *sums);

/* modes.c */
void gather(long B, long count, const int32_t *rows, double *x, double *u);
void scatter(long B, long count, const int32_t *rows, const double *x, double a, double b,
    double *u, double *out);
void scale(long B, long count, long width, const double *factors, double *x);
void block_products(long B, long count, long blocks, long rows, long columns, long height,
    long width, const double *matrices, const double *x, double *y);

/* mixtures.c */
/* Either may be missing. */
typedef struct {
    double *noise;
    const double *shared;
} own_angles;

void mix(long B, long rows, const double *matrix, double *u);
void mixed_products(long B, long rows, const double *matrix, double *u, double *sums);
void cross_integrals( long B, long cells, const double *basis, long stride,
    const double *inverse_weights, const double *G, double *u, double *sums);
void turn_nodes( long B, long cells, const double *basis, long stride,
    const double *inverse_weights, const double *G, double tau, const own_angles *own, double *u);
void cross_turn( long B, long cells, const double *basis, long stride,
    const double *inverse_weights, const double *G, double *u, int8_t *left);
void forces( long B, long cells, const double *basis, long stride, const double *roots,
    const double *c, const double *fields, double *u, double *out);
void react( long B, long cells, const double *basis, long stride, const double *roots,
    const double *c, const double *fields, double tau, double *u, int8_t *left);

/* relax.c */
void pack(long B, long rows, const double *restrict x, real *restrict y);
void pack_blocks(long B, long entries, const double *restrict blocks, const double *typical,
    real *restrict out);
void unpack(long B, long rows, const real *restrict x, double *restrict y);
void multiply(long B, long rows, const csr *A, real *x, real *halo, long add, real *y);
void residual(long B, const csr *A, long count, const int64_t *at_halo, double *norm, long cells,
    const real *blocks, real *x, real *rhs, real *r);
void finish_residual(long B, const csr *A, long count, const int64_t *at_halo, double *norm,
    real *halo, real *r);
void begin_sweep(long B, const csr *A, const real *pivots, real *work, long owned, real *r);
void end_sweep(long B, const csr *A, const real *pivots, real *work, long owned, long cells,
    real *halo, long add, real *x);

/* sparse.c */
void products(long B, long rows, const csr *A, double *x, double *halo, double *sums);
void shifted(long B, long cells, const csr *A, double w, double *blocks, double *x, double *halo,
    double *start, double *y);

/* squares.c */
void squared_product(long B, long count, const double *diagonal, const csr *A, double *halo,
    double *x, double *sums);

/* synthesis.c */
void separable_sum(long B, long dimension, long points, const int64_t *order, const int8_t *moved,
    const double *turns, long modes, const int64_t *index, const int64_t *reach, double *pairs,
    double *plane, double *line, double *re, double *im, double *out);

/* table.c */
void table_product(long B, long rows, long columns, const double *table, double *packed, double *x,
    double *start, double *out);
