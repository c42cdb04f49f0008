/* Arithmetic on several subjects at once, one in each lane of a vector register. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__AVX512F__)
#define WIDTH 8
#elif defined(__AVX__)
#define WIDTH 4
#else
#define WIDTH 2
#endif

typedef double lanes __attribute__((vector_size(8 * WIDTH)));
typedef int64_t mask __attribute__((vector_size(8 * WIDTH)));

#define FOR(index, count) for (int index = 0; index < (count); index++)
#define UNROLLED _Pragma("GCC unroll 16")
#define PAIRS(size) ((size) * ((size) + 1) / 2) /* The entries of a triangle. */
#define ZERO ((lanes){0})

/* Where entry (a, b) of a symmetric matrix lies in its lower triangle, read by rows. */
static inline int in_triangle(int a, int b) { return a < b ? PAIRS(b) + a : PAIRS(a) + b; }

static inline lanes where(mask condition, lanes yes, lanes no) {
    return (lanes)((condition & (mask)yes) | (~condition & (mask)no));
}

/* These two keep a NaN, as torch's clamp does, so that a step to nowhere is seen to fail. */
static inline lanes at_least(lanes x, double floor) { return where(x < floor, ZERO + floor, x); }
static inline lanes at_most(lanes x, double top) { return where(x > top, ZERO + top, x); }

static inline double add_lanes(lanes x) {
    typedef double pair __attribute__((vector_size(16)));
    union { lanes whole; pair pairs[WIDTH / 2]; } parts = {x};
    pair total = parts.pairs[0];
    UNROLLED for (int at = 1; at < WIDTH / 2; at++) total += parts.pairs[at];
    return total[0] + total[1];
}

static inline lanes square_root(lanes x) {
    FOR(lane, WIDTH) x[lane] = sqrt(x[lane]);
    return x;
}

static lanes logarithm(lanes x) {
    FOR(lane, WIDTH) x[lane] = log(x[lane]);
    return x;
}

/* exp(x) for x < 700, as 2^n exp(r) with |r| <= log(2)/2 and Taylor's series for exp(r).
   It is 0 below -300, since all that follows would crawl through subnormal numbers. */
static inline lanes exponential(lanes x) {
    const double round_off = 0x1.8p52, log2_high = 0x1.62e42feep-1, log2_low = 0x1.a39ef35793c76p-33;
    lanes shifted = x * M_LOG2E + round_off, n = shifted - round_off;
    lanes r = x - n * log2_high - n * log2_low, series = ZERO + 1;
    UNROLLED for (int order = 13; order > 0; order--) series = 1 + series * (r * (1.0 / order));
    return where(x < -300, ZERO, series * (lanes)((((mask)shifted + 1023) & 2047) << 52));
}

/* A row of `n` subjects, from `start` on. Lanes past its end hold `padding`. */
static inline lanes load(const double *row, int64_t start, int64_t n, double padding) {
    lanes x = ZERO + padding;
    if (start + WIDTH <= n) memcpy(&x, row + start, sizeof x);
    else for (int64_t at = start; at < n; at++) x[at - start] = row[at];
    return x;
}

static inline void store(double *row, int64_t start, int64_t n, lanes x) {
    if (start + WIDTH <= n) memcpy(row + start, &x, sizeof x);
    else for (int64_t at = start; at < n; at++) row[at] = x[at - start];
}

/* Zeroed memory that is aligned for lanes, or NULL. */
static void *workspace(size_t size) {
    void *memory = aligned_alloc(64, (size + 63) / 64 * 64);
    return memory ? memset(memory, 0, size) : NULL;
}

/* total (rows, columns) += left (rows, length) times the transpose of right (columns, length),
   summed over the lanes. If `lower`, only the lower triangle of `total` is of use. */
static void add_products(
    void *total, const void *left, int rows, const void *right, int columns, int length, int lower
) {
    for (int row = 0; row < rows; row += 3)
        for (int column = 0; column < (lower ? row + 1 : columns); column += 3) {
            const lanes *a[3], *b[3];
            lanes sums[3][3] = {0};
            FOR(i, 3) {
                a[i] = (const lanes *)left + (row + i < rows ? row + i : row) * length;
                b[i] = (const lanes *)right + (column + i < columns ? column + i : column) * length;
            }
            FOR(t, length)
                UNROLLED FOR(i, 3)
                    UNROLLED FOR(k, 3) sums[i][k] += a[i][t] * b[k][t];
            UNROLLED FOR(i, 3)
                UNROLLED FOR(k, 3)
                    if (row + i < rows && column + k < columns)
                        ((double *)total)[(row + i) * columns + column + k] += add_lanes(sums[i][k]);
        }
}
