/* The cell of each point: a hint from the grids, a short walk, and the box's list if in doubt.
 *
 * The answer is that of Locator._search bit for bit, so the arithmetic here has the same order and
 * precision, and must be compiled without fused multiply-adds.
 */
#include <float.h>
#include <math.h>

#include "kernel.h"

/* Points go through each stage together, so that their cache misses overlap. */
#define BLOCK 128
#define MAX_STEPS 40
#define UNDECIDED (-2)
/* Large batches are sorted into slabs of the mesh, this many points at a time. */
#define SLABS 256
#define SORTED (1 << 18)
/* With fewer boxes than this, the whole index stays in the cache anyway. */
#define CACHED_BOXES (1 << 14)

#define REAL double
#define NAMED(name) name##_double
#include "search_typed.h"
#undef REAL
#undef NAMED
#define REAL float
#define NAMED(name) name##_float
#include "search_typed.h"

/* As Locator._search_nearby: for a point that rounding to float32 may have pushed outside. */
static int64_t nearby(const Index *index, const double *x) {
    const int d = index->dim;
    const double *low = index->bounds, *high = low + d;
    double rounding[d], probe[d], squares = 0;
    for (int j = 0; j < d; j++) {
        rounding[j] = FLT_EPSILON * fabs(x[j]);
        if (!(x[j] + rounding[j] >= low[j] && x[j] - rounding[j] <= high[j])) return OUTSIDE;
        squares += rounding[j] * rounding[j];
    }
    int64_t cell = OUTSIDE, previous = -1;
    for (int64_t signs = 0; signs < (int64_t)1 << d; signs++) {
        for (int j = 0; j < d; j++) probe[j] = x[j] + (signs >> j & 1 ? 1 : -1) * rounding[j];
        int64_t box = leaf_double(index, box_in_double(index, 0, probe, d), probe, d);
        if (box == previous) continue;
        int64_t found = scan_double(index, previous = box, x, sqrt(squares), d);
        if (found > cell) cell = found;
    }
    return cell;
}

void locate(const Index *index, int64_t count, const void *points, bool rounded, int64_t *cells) {
    const int d = index->dim;
    if (index->single) {
        locate_float(index, count, points, cells);
        return;
    }
    locate_double(index, count, points, cells);
    for (int64_t i = 0; rounded && i < count; i++)
        if (cells[i] == OUTSIDE) cells[i] = nearby(index, (const double *)points + i * d);
}
