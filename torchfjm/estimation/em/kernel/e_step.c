/* The E-step of e_step.py, for one cause. */

#include "posterior.h"

/* Zeroed sums that are added to, then each subject's values. See `Statistics`. */
typedef struct {
    double *log_likelihood, (*gram)[BAND][COLUMNS][COLUMNS], (*cross)[BASIS][COLUMNS];
    double (*moments)[COLUMNS][COLUMNS], *event_features, (*risk_moments)[FEATURES];
    double *risk, *log_risk;
} Outputs;

typedef struct {
    Subjects subjects;
    Posterior posterior;
    lanes first[OUTCOMES][COLUMNS][GROUPS], second[OUTCOMES][PAIRS(COLUMNS)][GROUPS];
    double gram[OUTCOMES][BAND][PAIRS(COLUMNS)], moments[OUTCOMES][PAIRS(COLUMNS)];
    lanes log_likelihood, event_features[FEATURES], risk_moments[FEATURES][FEATURES];
} Workspace;

/* Cov(score a, score b) without the specific blocks, where Var(x) is 1 + change. */
static inline lanes dense_covariance(const Posterior *p, int a, int b, lanes change) {
    lanes sum = change * p->direction[a] * p->direction[b];
    FOR(c, SHARED) sum += p->factor[a][c] * p->factor[b][c];
    return sum;
}

static inline lanes specific_covariance(const Posterior *p, int j, int a, int b) {
    lanes sum = ZERO;
    FOR(c, SPECIFIC) sum += p->own[j][a][c] * p->own[j][b][c];
    return sum;
}

/* E[w] and E[ww'] for each outcome, from E[x] and Var(x) - 1. */
static void column_moments(Workspace *w, int g, lanes shift, lanes change) {
    const Posterior *p = &w->posterior;
    FOR(j, OUTCOMES) FOR(d, COLUMNS) {
        int a = score_in(j, d);
        w->first[j][d][g] = d < FIXED ? w->subjects.fixed[d][g] : p->mean[a] + p->direction[a] * shift;
        FOR(e, d + 1) {
            lanes sum = w->first[j][d][g] * w->first[j][e][g];
            if (e >= FIXED) sum += dense_covariance(p, a, score_in(j, e), change);
            if (e >= FIRST_OWN) sum += specific_covariance(p, j, d - FIRST_OWN, e - FIRST_OWN);
            w->second[j][in_triangle(d, e)][g] = sum;
        }
    }
}

static void add_group(Workspace *w, const Outputs *out, int g, int64_t start, int64_t n) {
    const Posterior *p = &w->posterior;
    const Subjects *s = &w->subjects;
    lanes shift = ZERO, square = ZERO, hazard = ZERO, tilted = ZERO, tilted_square = ZERO;
    FOR(k, p->n_nodes) {
        lanes x = p->first + p->step * (double)k, weight = p->weights[k];
        shift += weight * x, square += weight * x * x;
        weight *= p->hazard[k];
        hazard += weight, tilted += weight * x, tilted_square += weight * x * x;
    }
    column_moments(w, g, shift, square - shift * shift - 1);
    w->log_likelihood += s->fixed[0][g] * p->log_likelihood;

    /* The Cox step takes the posterior once more, reweighted by the cumulative hazard. */
    lanes features[FEATURES], inverse = 1 / at_least(hazard, DBL_MIN);
    lanes risk = hazard * s->per_hazard[g];
    tilted *= inverse;
    lanes change = tilted_square * inverse - tilted * tilted - 1;
    FOR(t, TERMS) w->event_features[t] += s->event[g] * (features[t] = s->covariates[t][g]);
    FOR(a, SCORES) {
        w->event_features[TERMS + a] += s->event[g] * (p->mean[a] + p->direction[a] * shift);
        features[TERMS + a] = p->mean[a] + p->direction[a] * tilted;
    }
    FOR(a, FEATURES) FOR(b, a + 1) {
        lanes sum = features[a] * features[b];
        if (b >= TERMS) sum += dense_covariance(p, a - TERMS, b - TERMS, change);
        w->risk_moments[a][b] += hazard * sum;
    }
    FOR(j, OUTCOMES) FOR(a, SPECIFIC) FOR(b, a + 1) {
        int own = TERMS + score_in(j, FIRST_OWN);
        w->risk_moments[own + a][own + b] += hazard * specific_covariance(p, j, a, b);
    }
    store(out->log_risk, start, n, p->log_risk);
    store(out->risk, start, n, risk);
    FOR(a, FEATURES) store(out->risk + (1 + a) * n, start, n, risk * features[a]);
}

/* The sums that were kept by lane or as triangles, in full. */
static void write_sums(const Workspace *w, const Outputs *out) {
    *out->log_likelihood = add_lanes(w->log_likelihood);
    FOR(j, OUTCOMES) FOR(d, COLUMNS) FOR(e, COLUMNS) {
        out->moments[j][d][e] = w->moments[j][in_triangle(d, e)];
        FOR(b, BAND) out->gram[j][b][d][e] = w->gram[j][b][in_triangle(d, e)];
    }
    FOR(a, FEATURES) {
        out->event_features[a] = add_lanes(w->event_features[a]);
        FOR(b, a + 1) out->risk_moments[a][b] = out->risk_moments[b][a] = add_lanes(w->risk_moments[a][b]);
    }
}

/* For `n` subjects. Returns 1 if there is no memory. */
int run(const Inputs *in, const Outputs *out, int64_t n) {
    Workspace *w = workspace(sizeof *w);
    if (!w) return 1;
    Subjects *s = &w->subjects;
    for (int64_t start = 0; start < n; start += GROUPS * WIDTH) {
        read_subjects(s, in, start, n);
        FOR(g, GROUPS) {
            find_posterior(&w->posterior, in, s, g);
            add_group(w, out, g, start + g * WIDTH, n);
        }
        FOR(j, OUTCOMES) {
            add_products(w->gram[j], s->gram[j], BAND, w->second[j], PAIRS(COLUMNS), GROUPS, 0);
            add_products(out->cross[j], s->cross[j], BASIS, w->first[j], COLUMNS, GROUPS, 0);
        }
        add_products(w->moments, s->fixed[0], 1, w->second, OUTCOMES * PAIRS(COLUMNS), GROUPS, 0);
    }
    write_sums(w, out);
    free(w);
    return 0;
}
