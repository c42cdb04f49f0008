/* The missing information of missing_information.py, for one cause. That file explains the rows.

   The compiler is also given ENTRIES, the length of theta. */

#include "posterior.h"

/* The vectors x and y: the scores' mean, their covariance with the log risk, and the factors. */
enum { MEAN, RISK, FIRST_SHARED, FIRST_SPECIFIC = FIRST_SHARED + SHARED };
#define VECTORS (FIRST_SPECIFIC + SPECIFIC)
#define ROWS_OF_W (BASIS + 1) /* The hazard's coefficients are one more row of the loadings W. */
#define LOCAL (ROWS_OF_W * COLUMNS + 1)
/* Pairs x <= y with y among the shared factors or before them, of which (MEAN, MEAN) has no row. */
#define DENSE_ROWS (PAIRS(FIRST_SPECIFIC) - 1)
#define TOGETHER 4 /* Groups whose rows are multiplied at once. More would fall out of the cache. */

/* Three more inputs; the sparse map from local coordinates to theta, by rows; zeroed sums, of
   which the lower triangles are filled; and each subject's second derivatives in the baseline. */
typedef struct {
    const double (*curves)[BASIS][COLUMNS], (*curves_by_band)[BASIS][COLUMNS][BAND];
    const double *chain;
    const int64_t *row_starts, *columns;
    double (*local)[LOCAL][LOCAL], *direct, *with_theta, *second;
} Outputs;

/* The parts of the rows of one group. */
typedef struct {
    lanes vectors[OUTCOMES][COLUMNS][VECTORS], residual[OUTCOMES][ROWS_OF_W][VECTORS];
    lanes noise[OUTCOMES][VECTORS][VECTORS], curvature[2][2];
} Parts;

/* `specific_products`: one outcome's small matrices, and the sums of their Kronecker products. */
typedef struct {
    lanes residuals[PAIRS(ROWS_OF_W)][GROUPS][2], vectors[PAIRS(COLUMNS)][GROUPS][2];
    lanes of_x[ROWS_OF_W][COLUMNS][GROUPS], of_y[ROWS_OF_W][SPECIFIC][GROUPS], with_noise[LOCAL];
    double alike[PAIRS(ROWS_OF_W)][PAIRS(COLUMNS)], crossed[ROWS_OF_W][COLUMNS][ROWS_OF_W][SPECIFIC];
} Kronecker;

typedef struct {
    Subjects subjects;
    Posterior posterior;
    Parts parts;
    lanes local[OUTCOMES][LOCAL];
    lanes dense[ENTRIES][TOGETHER][DENSE_ROWS], weighted_dense[ENTRIES][TOGETHER][DENSE_ROWS];
    Kronecker own[OUTCOMES];
} Workspace;

/* `_risk_curvature`: fills in the curvature, and gives the cumulative hazard's mean and variance. */
static void risk_curvature(const Posterior *p, lanes curvature[2][2], lanes *mean, lanes *variance) {
    lanes expected = ZERO, spread = ZERO, first = ZERO, mixed = ZERO, second = ZERO;
    FOR(k, p->n_nodes) expected += p->weights[k] * p->hazard[k];
    FOR(k, p->n_nodes) spread += p->weights[k] * (expected - p->hazard[k]) * (expected - p->hazard[k]);
    FOR(k, p->n_nodes) {
        lanes hazard = p->hazard[k], slope = expected - hazard, widening = 2 * slope + 1;
        lanes bend = slope * slope - hazard - (spread - expected);
        first += p->weights[k] * (slope * slope - hazard);
        mixed += p->weights[k] * (slope * bend - hazard * widening);
        second += p->weights[k] * (bend * bend - hazard * widening * widening);
    }
    curvature[0][0] = first, curvature[0][1] = curvature[1][0] = mixed;
    curvature[1][1] = second + 2 * (spread + expected * expected);
    *mean = expected, *variance = spread;
}

/* `_Rows.__init__`, for outcome j. `slope` is the event less the expected cumulative hazard. */
static void find_parts(
    Parts *parts, const Workspace *w, const Inputs *in, const Outputs *out, int j, int g, lanes slope
) {
    const Posterior *p = &w->posterior;
    const Subjects *s = &w->subjects;
    lanes (*v)[VECTORS] = parts->vectors[j], (*r)[VECTORS] = parts->residual[j];
    FOR(f, FIXED) v[f][MEAN] = s->fixed[f][g];
    for (int d = FIXED; d < COLUMNS; d++) {
        int at = score_in(j, d);
        v[d][RISK] = p->direction[at] * p->spread;
        v[d][MEAN] = p->mean[at] + v[d][RISK] * slope;
        FOR(c, SHARED) v[d][FIRST_SHARED + c] = p->factor[at][c];
        if (d >= FIRST_OWN) FOR(c, SPECIFIC) v[d][FIRST_SPECIFIC + c] = p->own[j][d - FIRST_OWN][c];
    }
    FOR(a, BASIS) {
        lanes sums[COLUMNS] = {0};
        FOR(b, BAND)
            UNROLLED FOR(d, COLUMNS) sums[d] += out->curves_by_band[j][a][d][b] * s->gram[j][b][g];
        FOR(x, VECTORS) {
            lanes sum = x == MEAN ? s->cross[j][a][g] * in->precision[j] : ZERO;
            FOR(d, COLUMNS) sum -= sums[d] * v[d][x];
            r[a][x] = sum;
        }
    }
    r[BASIS][MEAN] = slope, r[BASIS][RISK] = ZERO + 1;
    FOR(y, VECTORS) {
        lanes m_times_y[COLUMNS] = {0};
        FOR(a, BASIS) FOR(d, COLUMNS) m_times_y[d] -= out->curves[j][a][d] * r[a][y];
        FOR(d, COLUMNS) m_times_y[0] -= p->projected[j][d] * v[d][y];
        FOR(x, y + 1) {
            lanes sum = ZERO;
            FOR(d, COLUMNS) sum += v[d][x] * m_times_y[d];
            parts->noise[j][x][y] = sum;
        }
    }
}

/* The row of the pair x <= y in outcome j's local coordinates. */
static void local_row(lanes *row, const Parts *parts, int j, int x, int y) {
    const lanes (*v)[VECTORS] = parts->vectors[j], (*r)[VECTORS] = parts->residual[j];
    FOR(a, ROWS_OF_W) FOR(d, COLUMNS) row[a * COLUMNS + d] = r[a][x] * v[d][y] + r[a][y] * v[d][x];
    row[LOCAL - 1] = parts->noise[j][x][y];
}

/* The weight of a pair whose y is a factor. */
static inline lanes weight_of(const Parts *parts, int x, int y) {
    return x == RISK ? parts->curvature[0][0] : ZERO + (x == y ? 0.5 : 1);
}

/* The rows in theta of the t-th group of those that go together, and the same with their weights. */
static void dense_rows(Workspace *w, const Outputs *out, int t, int g) {
    const Parts *parts = &w->parts;
    const lanes *local = (lanes *)w->local;
    for (int y = RISK; y < FIRST_SPECIFIC; y++) FOR(x, y + 1) {
        int row = PAIRS(y) + x - 1;
        lanes weight = weight_of(parts, x, y);
        FOR(j, OUTCOMES) local_row(w->local[j], parts, j, x, y);
        FOR(e, ENTRIES) {
            lanes sum = ZERO;
            for (int64_t at = out->row_starts[e]; at < out->row_starts[e + 1]; at++)
                sum += out->chain[at] * local[out->columns[at]];
            w->dense[e][t][row] = sum, w->weighted_dense[e][t][row] = weight * sum;
        }
    }
    /* The first two are the changes in the log risk's mean and in half its variance. */
    FOR(term, TERMS) w->dense[ENTRIES - FEATURES + term][t][0] += w->subjects.covariates[term][g];
    FOR(e, ENTRIES) {
        lanes p = w->dense[e][t][0], q = w->dense[e][t][1] /= 2;
        FOR(k, 2) w->weighted_dense[e][t][k] = p * parts->curvature[0][k] + q * parts->curvature[1][k];
    }
}

static inline lanes over_all(const lanes *weight, const lanes *left, const lanes *right) {
    lanes sum = ZERO;
    UNROLLED FOR(x, VECTORS) sum += weight[x] * left[x] * right[x];
    return sum;
}

static inline lanes over_specific(const lanes *left, const lanes *right) {
    lanes sum = ZERO;
    FOR(c, SPECIFIC) sum += left[FIRST_SPECIFIC + c] * right[FIRST_SPECIFIC + c];
    return sum;
}

/* The pairs whose y is a specific factor touch outcome j alone. Two such factors are met in both
   orders, so each order counts a half. */
static void find_own_factors(Kronecker *own, const Parts *parts, int j, int g) {
    const lanes (*v)[VECTORS] = parts->vectors[j], (*r)[VECTORS] = parts->residual[j];
    lanes weight[VECTORS];
    FOR(x, VECTORS) weight[x] = weight_of(parts, x, x < FIRST_SPECIFIC ? FIRST_SPECIFIC : x);
    FOR(a, ROWS_OF_W) FOR(b, a + 1) {
        lanes *sums = own->residuals[in_triangle(a, b)][g];
        sums[0] = over_specific(r[a], r[b]), sums[1] = over_all(weight, r[a], r[b]);
    }
    FOR(d, COLUMNS) FOR(e, d + 1) {
        lanes *sums = own->vectors[in_triangle(d, e)][g];
        sums[0] = over_all(weight, v[d], v[e]), sums[1] = over_specific(v[d], v[e]);
    }
    FOR(a, ROWS_OF_W) {
        FOR(d, COLUMNS) own->of_x[a][d][g] = over_all(weight, r[a], v[d]);
        FOR(c, SPECIFIC) own->of_y[a][c][g] = over_specific(r[a], v[FIRST_OWN + c]);
    }
    for (int y = FIRST_SPECIFIC; y < VECTORS; y++) {
        lanes noise[VECTORS], by_vector[COLUMNS];
        FOR(x, VECTORS) noise[x] = x <= y ? parts->noise[j][x][y] : parts->noise[j][y][x];
        FOR(d, COLUMNS) by_vector[d] = over_all(weight, noise, v[d]);
        FOR(a, ROWS_OF_W) {
            lanes by_residual = over_all(weight, noise, r[a]);
            FOR(d, COLUMNS)
                own->with_noise[a * COLUMNS + d] += by_residual * v[d][y] + r[a][y] * by_vector[d];
        }
        own->with_noise[LOCAL - 1] += over_all(weight, noise, noise);
    }
}

static void add_own_products(Kronecker *own) {
    const int rows = ROWS_OF_W;
    add_products(own->alike, own->residuals, PAIRS(rows), own->vectors, PAIRS(COLUMNS), 2 * GROUPS, 0);
    add_products(own->crossed, own->of_x, rows * COLUMNS, own->of_y, rows * SPECIFIC, GROUPS, 0);
}

static void write_own(const Kronecker *own, double local[LOCAL][LOCAL]) {
    FOR(a, ROWS_OF_W) FOR(d, COLUMNS) FOR(b, ROWS_OF_W) FOR(e, COLUMNS) {
        double sum = own->alike[in_triangle(a, b)][in_triangle(d, e)];
        if (d >= FIRST_OWN) sum += own->crossed[a][e][b][d - FIRST_OWN];
        if (e >= FIRST_OWN) sum += own->crossed[b][d][a][e - FIRST_OWN];
        local[a * COLUMNS + d][b * COLUMNS + e] = sum;
    }
    FOR(at, LOCAL) local[LOCAL - 1][at] = add_lanes(own->with_noise[at]);
}

/* For `n` subjects. Returns 1 if there is no memory. */
int run(const Inputs *in, const Outputs *out, int64_t n) {
    Workspace *w = workspace(sizeof *w);
    if (!w) return 1;
    Subjects *s = &w->subjects;
    for (int64_t start = 0; start < n; start += GROUPS * WIDTH) {
        read_subjects(s, in, start, n);
        FOR(g, GROUPS) {
            int t = g % TOGETHER;
            int64_t at = start + g * WIDTH;
            lanes expected, variance, per_hazard = s->per_hazard[g];
            find_posterior(&w->posterior, in, s, g);
            risk_curvature(&w->posterior, w->parts.curvature, &expected, &variance);
            FOR(j, OUTCOMES) find_parts(&w->parts, w, in, out, j, g, s->event[g] - expected);
            FOR(j, OUTCOMES) find_own_factors(&w->own[j], &w->parts, j, g);
            dense_rows(w, out, t, g);
            FOR(e, ENTRIES) store(out->with_theta + e * n, at, n, w->weighted_dense[e][t][0] * per_hazard);
            store(out->second, at, n, variance * per_hazard * per_hazard);
            if (t + 1 < TOGETHER) continue;
            add_products(
                out->direct, w->weighted_dense, ENTRIES, w->dense, ENTRIES, TOGETHER * DENSE_ROWS, 1
            );
        }
        FOR(j, OUTCOMES) add_own_products(&w->own[j]);
    }
    FOR(j, OUTCOMES) write_own(&w->own[j], out->local[j]);
    free(w);
    return 0;
}
