/* Pieces of the kernels that work cell by cell. NB is the number of unknowns in a cell and NQ that
   of quadrature points. `basis` is (NQ, NB) for each cell, `stride` apart; affine cells share one.
   It is the basis times the roots of the weights, and `table` is one cell's part of it. */
#include "functions.h"

/* For the C of a user's formula, which works on up to POINTS points at once. */
#define POINTS 6
#define EACH_POINT UNROLL for (int q = 0; q < count; q++)
/* Subtracting zero spreads a number over the lanes, and costs nothing. */
#define STAGE(name, value) lanes name[POINTS]; EACH_POINT name[q] = (value) - ZERO

/* For a sum over cells. Adding each small one to memory would take longer than working it out. */
#define FEW (NQ == 1 ? 8 : 4)
#define EACH_FEW_CELLS for (long first = 0; first < cells; first += FEW)
#define EACH_OF_THE_FEW for (long cell = first; cell < cells && cell < first + FEW; cell++)

/* Weight times |u|² at quadrature point q of a cell. */
INLINE lanes weighted_density(long B, long g, const double *table, int q, double *u, long cell) {
    lanes re = ZERO, im = ZERO;
    UNROLL for (int i = 0; i < NB; i++) {
        re += table[q * NB + i] * RE(u, cell * NB + i);
        im += table[q * NB + i] * IM(u, cell * NB + i);
    }
    return re * re + im * im;
}

/* The mass matrix weighted by w, stored as a cell's packed block. */
INLINE void store_block(long B, long g, const double *table, const lanes *w, double *blocks, long cell) {
    UNROLL for (int i = 0; i < NB; i++) {
        SCRATCH lanes row[NB];
        UNROLL for (int j = 0; j <= i; j++) row[j] = ZERO;
        for (int q = 0; q < NQ; q++) {
            lanes scaled = w[q] * table[q * NB + i];
            UNROLL for (int j = 0; j <= i; j++) row[j] += scaled * table[q * NB + j];
        }
        UNROLL for (int j = 0; j <= i; j++) AT(blocks, cell * NP + PACKED(i, j)) = row[j];
    }
}

/* (re, im) times exp(-i angle), stored into the cell. */
INLINE void store_turned(long B, long g, lanes angle, const lanes *re, const lanes *im, double *u,
                         long cell) {
    lanes c, s;
    if (largest(angle * angle) < 0.8)
        small_turn(angle, &c, &s);
    else
        for (int l = 0; l < LANES; l++) LANE(c, l) = cos(LANE(angle, l)), LANE(s, l) = sin(LANE(angle, l));
    UNROLL for (int i = 0; i < NB; i++) {
        RE(u, cell * NB + i) = c * re[i] + s * im[i];
        IM(u, cell * NB + i) = c * im[i] - s * re[i];
    }
}
