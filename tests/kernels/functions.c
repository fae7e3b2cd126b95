#include "functions.h"

void apply(long B, double *x, double *out) {
    EACH_GROUP AT(out, 0) = lane_exp(AT(x, 0)), AT(out, 1) = lane_log(AT(x, 0));
}
