/* The posterior of a few subjects' scores, as ExactLikelihood finds it for one cause.

   The compiler is given the sizes OUTCOMES, BASIS, BAND, FIXED, SHARED, SPECIFIC and TERMS. */

#include <float.h>

#include "lanes.h"

#define COLUMNS (FIXED + SHARED + SPECIFIC)
#define SCORES (SHARED + OUTCOMES * SPECIFIC)
#define FEATURES (TERMS + SCORES)
#define FIRST_OWN (FIXED + SHARED)
#define MOST_STEPS 2048
#define GROUPS 16 /* Vectors of subjects that are read, and summed over, together. */

/* The score that outcome j has in a column after the fixed ones. */
static inline int score_in(int j, int column) {
    return column - FIXED + (column < FIRST_OWN ? 0 : j * SPECIFIC);
}

/* Contiguous tensors, in the order of `_inputs` in routines.py. A subject's have the subject last. */
typedef struct {
    const double (*pairs)[BAND][PAIRS(COLUMNS)], (*weighted)[COLUMNS][BASIS];
    const double *precision, *normaliser, *weight, *depth;
    const double *gram, *cross, *square, *size, *fixed, *covariates;
    const double *offset, *event, *log_hazard, *per_hazard;
} Inputs;

typedef struct {
    lanes gram[OUTCOMES][BAND][GROUPS], cross[OUTCOMES][BASIS][GROUPS];
    lanes square[OUTCOMES][GROUPS], size[OUTCOMES][GROUPS], fixed[FIXED][GROUPS];
    lanes covariates[TERMS][GROUPS];
    lanes offset[GROUPS], event[GROUPS], log_hazard[GROUPS], per_hazard[GROUPS];
} Subjects;

typedef struct {
    lanes projected[OUTCOMES][COLUMNS];
    /* Given the outcomes, the scores are N(mean, factor factor' + blockdiag(0, own own')). */
    lanes mean[SCORES], factor[SCORES][SHARED], own[OUTCOMES][SPECIFIC][SPECIFIC];
    /* The log risk is then log_risk + spread x, and the scores move by direction x. */
    lanes log_risk, spread, direction[SCORES], log_likelihood;
    /* Given the survival data too, x has these weights at first + step * node. */
    lanes first, step, weights[MOST_STEPS + 1], hazard[MOST_STEPS + 1];
    int n_nodes;
} Posterior;

static void read_rows(void *to, const double *from, int rows, int64_t start, int64_t n, double pad) {
    FOR(row, rows) FOR(g, GROUPS)
        ((lanes *)to)[row * GROUPS + g] = load(from + row * n, start + g * WIDTH, n, pad);
}

/* Those past the last have no measurement and no time at risk, and their `fixed` is 0. */
static void read_subjects(Subjects *s, const Inputs *in, int64_t start, int64_t n) {
#define ROWS(name) (sizeof s->name / (GROUPS * sizeof(lanes)))
#define READ(name, pad) read_rows(s->name, in->name, ROWS(name), start, n, pad)
    READ(gram, 0), READ(cross, 0), READ(square, 0), READ(size, 0), READ(fixed, 0);
    READ(covariates, 0), READ(offset, 0), READ(event, 0);
    READ(log_hazard, -INFINITY), READ(per_hazard, 0);
}

/* An upper triangular S with SS' the inverse of I + matrix. Returns log det S. */
static lanes inverse_factor(int size, const lanes *matrix, int stride, lanes *root) {
    lanes determinant = ZERO + 1;
    FOR(c, size) {
        lanes pivot = 1 + matrix[c * stride + c];
        FOR(r, size) root[r * size + c] = ZERO + (double)(r == c);
        FOR(earlier, c) {
            lanes overlap = ZERO;
            FOR(r, earlier + 1) overlap += root[r * size + earlier] * matrix[c * stride + r];
            FOR(r, earlier + 1) root[r * size + c] -= overlap * root[r * size + earlier];
            pivot -= overlap * overlap;
        }
        lanes scale = 1 / square_root(pivot);
        FOR(r, c + 1) root[r * size + c] *= scale;
        determinant *= scale;
    }
    return logarithm(determinant);
}

/* The scores given the outcomes alone: `Conditioner` and `eliminate`. */
static void condition(Posterior *p, const Inputs *in, const Subjects *s, int g) {
    lanes coupling[OUTCOMES][SPECIFIC][SHARED], own_linear[OUTCOMES][SPECIFIC];
    lanes left[SHARED][SHARED], right[SHARED], common_linear[SHARED], total = ZERO;
    memset(left, 0, sizeof left), memset(right, 0, sizeof right);
    FOR(j, OUTCOMES) {
        lanes quadratic[COLUMNS][COLUMNS], linear[COLUMNS];
        lanes sums[PAIRS(COLUMNS)] = {0};
        FOR(b, BAND) UNROLLED FOR(at, PAIRS(COLUMNS)) sums[at] += in->pairs[j][b][at] * s->gram[j][b][g];
        FOR(d, COLUMNS) FOR(e, COLUMNS) quadratic[d][e] = sums[in_triangle(d, e)];
        FOR(d, COLUMNS) {
            lanes sum = ZERO;
            FOR(a, BASIS) sum += in->weighted[j][d][a] * s->cross[j][a][g];
            p->projected[j][d] = sum;
            FOR(f, FIXED) sum -= quadratic[d][f] * s->fixed[f][g];
            linear[d] = sum;
        }
        lanes misfit = in->precision[j] * s->square[j][g] + in->normaliser[j] * s->size[j][g];
        FOR(f, FIXED) misfit -= (p->projected[j][f] + linear[f]) * s->fixed[f][g];
        const lanes *specific = (lanes *)quadratic + (SPECIFIC ? FIRST_OWN * (COLUMNS + 1) : 0);
        total += inverse_factor(SPECIFIC, specific, COLUMNS, (lanes *)p->own[j]) - misfit / 2;
        FOR(a, SHARED) {
            right[a] += linear[FIXED + a];
            FOR(b, SHARED) left[a][b] += quadratic[FIXED + a][FIXED + b];
        }
        FOR(c, SPECIFIC) {
            lanes whitened = ZERO, *row = coupling[j][c];
            FOR(r, c + 1) whitened += p->own[j][r][c] * linear[FIRST_OWN + r];
            FOR(a, SHARED) {
                row[a] = ZERO;
                FOR(r, c + 1) row[a] += p->own[j][r][c] * quadratic[FIRST_OWN + r][FIXED + a];
            }
            FOR(a, SHARED) {
                right[a] -= row[a] * whitened;
                FOR(b, SHARED) left[a][b] -= row[a] * row[b];
            }
            own_linear[j][c] = whitened;
            total += whitened * whitened / 2;
        }
    }
    total += inverse_factor(SHARED, (lanes *)left, SHARED, (lanes *)p->factor);
    FOR(c, SHARED) {
        common_linear[c] = ZERO;
        FOR(a, SHARED) common_linear[c] += p->factor[a][c] * right[a];
        total += common_linear[c] * common_linear[c] / 2;
    }
    FOR(a, SHARED) p->mean[a] = ZERO;
    FOR(j, OUTCOMES) FOR(r, SPECIFIC) {
        int at = score_in(j, FIRST_OWN + r);
        p->mean[at] = ZERO;
        FOR(c, SHARED) p->factor[at][c] = ZERO;
        FOR(k, SPECIFIC) {
            p->mean[at] += p->own[j][r][k] * own_linear[j][k];
            FOR(a, SHARED) FOR(c, SHARED)
                p->factor[at][c] -= p->own[j][r][k] * coupling[j][k][a] * p->factor[a][c];
        }
    }
    FOR(at, SCORES) FOR(c, SHARED) p->mean[at] += p->factor[at][c] * common_linear[c];
    p->log_likelihood = total;
}

/* The log risk's mean and spread given the outcomes: `ExactLikelihood.survival`. */
static void project(Posterior *p, const Inputs *in, const Subjects *s, int g) {
    const double *form = in->weight + TERMS;
    lanes variance = ZERO;
    p->log_risk = s->offset[g];
    FOR(t, TERMS) p->log_risk += in->weight[t] * s->covariates[t][g];
    FOR(at, SCORES) p->log_risk += form[at] * p->mean[at], p->direction[at] = ZERO;
    FOR(c, SHARED) {
        lanes along = ZERO;
        FOR(at, SCORES) along += form[at] * p->factor[at][c];
        FOR(at, SCORES) p->direction[at] += p->factor[at][c] * along;
        variance += along * along;
    }
    FOR(j, OUTCOMES) FOR(c, SPECIFIC) {
        lanes along = ZERO;
        FOR(r, SPECIFIC) along += form[score_in(j, FIRST_OWN + r)] * p->own[j][r][c];
        FOR(r, SPECIFIC) p->direction[score_in(j, FIRST_OWN + r)] += p->own[j][r][c] * along;
        variance += along * along;
    }
    p->spread = square_root(variance + DBL_EPSILON * (1 + 10 * variance));
    lanes inverse = 1 / p->spread;
    FOR(at, SCORES) p->direction[at] *= inverse;
}

static double hazard_at_mode(double exponent, double variance) {
    exponent = fmax(exponent + log(variance), -60);
    double soft = exponent > 20 ? exponent : log1p(exp(exponent));
    double lambert = soft * (1 - log1p(soft) / (2 + soft));
    return lambert * (1 + exponent - log(lambert)) / ((1 + lambert) * variance);
}

/* The nodes of the trapezoid rule: `Quadrature._on_line`. */
static void place_nodes(Posterior *p, lanes offset, lanes events, double depth) {
    double steps = 8;
    FOR(lane, WIDTH) {
        double spread = p->spread[lane], variance = spread * spread, event = events[lane];
        double low = hazard_at_mode(offset[lane] + event * variance, variance);
        double high = hazard_at_mode(offset[lane] + (event + 1) * variance, variance);
        double curvature = 1 + high * variance, left = sqrt(2 * depth);
        double decay = expm1(-spread * left), right = sqrt(2 * depth / curvature);
        left -= (decay + spread * left) / (left / low - spread * decay);
        right = fmin(right, log1p(depth / high + spread * right) / spread);
        double first = spread * (event - low) - left;
        double width = spread * (event + 1 - high) + right - first;
        double density = sqrt(depth * curvature / 2 + variance * depth * depth / (M_PI * M_PI));
        steps = fmax(steps, width * density / M_PI);
        p->first[lane] = first, p->step[lane] = width;
    }
    p->n_nodes = 1 + (int)ceil(fmin(steps, MOST_STEPS));
    p->step /= p->n_nodes - 1.0;
}

/* All of the posterior. Its log likelihood leaves out the constant and the baseline's jump. */
static void find_posterior(Posterior *p, const Inputs *in, const Subjects *s, int g) {
    condition(p, in, s, g);
    project(p, in, s, g);
    lanes offset = p->log_risk + s->log_hazard[g], event = s->event[g];
    lanes peak = ZERO - INFINITY, total = ZERO;
    place_nodes(p, offset, event, *in->depth);
    FOR(k, p->n_nodes) {
        lanes x = p->first + p->step * (double)k;
        p->hazard[k] = exponential(at_most(offset + p->spread * x, log(DBL_MAX) / 10 + 8));
        p->weights[k] = (event * p->spread - x / 2) * x - p->hazard[k];
        peak = where(p->weights[k] > peak, p->weights[k], peak);
    }
    FOR(k, p->n_nodes) total += p->weights[k] = exponential(p->weights[k] - peak);
    lanes inverse = 1 / total;
    FOR(k, p->n_nodes) p->weights[k] *= inverse;
    p->log_likelihood += event * p->log_risk + peak + logarithm(total * p->step / sqrt(2 * M_PI));
}
