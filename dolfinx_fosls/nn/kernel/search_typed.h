/* The part of search.c that is compiled once for each precision REAL. */

/* Rounded down into 0 to `last`; NaN gives 0. */
INLINE int64_t NAMED(clamped)(REAL place, REAL last) {
    place = place > 0 ? place : 0;
    return (int64_t)(place < last ? place : last);
}

INLINE int64_t NAMED(box_in)(const Index *index, int64_t grid, const REAL *x, int d) {
    const REAL *origin = (const REAL *)index->axes + 3 * d * grid;
    const REAL *scale = origin + d, *last = scale + d;
    const int64_t *strides = index->strides + (d + 1) * grid;
    int64_t box = strides[d];
    for (int j = 0; j < d; j++)
        box += strides[j] * NAMED(clamped)((x[j] - origin[j]) * scale[j], last[j]);
    return box;
}

INLINE int64_t NAMED(leaf)(const Index *index, int64_t box, const REAL *x, int d) {
    while (index->boxes[box].entry < OUTSIDE)
        box = NAMED(box_in)(index, OUTSIDE - index->boxes[box].entry, x, d);
    return box;
}

INLINE REAL NAMED(distance)(const Index *index, int64_t cell, int facet, const REAL *x, int d) {
    const REAL *plane = (const REAL *)index->planes + (cell * (d + 1) + facet) * (d + 1);
    REAL sum = plane[0] * x[0];
    for (int j = 1; j < d; j++) sum += plane[j] * x[j];
    return sum + plane[d];
}

/* The first cell in the box's list that holds the point. */
INLINE int64_t NAMED(scan)(const Index *index, int64_t box, const REAL *x, REAL slack, int d) {
    for (int64_t slot = index->starts[box]; slot < index->starts[box + 1]; slot++) {
        const int64_t cell = index->candidates[slot];
        bool inside = true;
        for (int i = 0; i <= d; i++) inside &= NAMED(distance)(index, cell, i, x, d) + slack > 0;
        if (inside) return cell;
    }
    return OUTSIDE;
}

INLINE void NAMED(fetch)(const Index *index, int64_t cell, int d) {
    prefetch(index->planes, cell, (d + 1) * (d + 1) * sizeof(REAL));
    prefetch(index->neighbours, cell, (d + 1) * sizeof(int32_t));
}

INLINE void NAMED(block)(const Index *index, int count, const REAL *x, int64_t *result, int d) {
    const REAL *low = index->bounds, *high = low + d;
    int64_t box[BLOCK];
    int32_t cell[BLOCK];
    int active[BLOCK], within = 0, left = 0;
    for (int p = 0; p < count; p++) {
        bool inside = true; /* NaN fails both comparisons. */
        for (int j = 0; j < d; j++) inside &= (x[p * d + j] >= low[j]) & (x[p * d + j] <= high[j]);
        result[p] = OUTSIDE;
        box[p] = NAMED(box_in)(index, 0, x + p * d, d);
        __builtin_prefetch(index->boxes + box[p]);
        active[within] = p;
        within += inside;
    }
    for (int k = 0; k < within; k++) {
        const int p = active[k];
        box[p] = NAMED(leaf)(index, box[p], x + p * d, d);
        cell[p] = index->boxes[box[p]].entry;
        if (cell[p] == OUTSIDE) continue;
        NAMED(fetch)(index, cell[p], d);
        active[left++] = p;
    }
    for (int step = 0; left && step < MAX_STEPS; step++) {
        int onward = 0;
        /* In arithmetic instead of branches, which random points would mispredict. */
        for (int k = 0; k < left; k++) {
            const int p = active[k];
            const int64_t here = cell[p];
            REAL depth = NAMED(distance)(index, here, 0, x + p * d, d);
            int facet = 0;
            for (int i = 1; i <= d; i++) {
                const REAL distance = NAMED(distance)(index, here, i, x + p * d, d);
                facet += (i - facet) & -(distance < depth);
                depth = distance < depth ? distance : depth;
            }
            const int64_t certain = depth > index->boxes[box[p]].margin;
            result[p] = UNDECIDED + ((here - UNDECIDED) & -certain);
            cell[p] = index->neighbours[here * (d + 1) + facet];
            active[onward] = p;
            onward += (depth <= 0) & (cell[p] >= 0);
        }
        left = onward;
        for (int k = 0; k < left; k++) NAMED(fetch)(index, cell[active[k]], d);
    }
    left = 0;
    for (int p = 0; p < count; p++) {
        active[left] = p;
        left += result[p] == UNDECIDED;
    }
    for (int k = 0; k < left; k++)
        __builtin_prefetch(index->candidates + index->starts[box[active[k]]]);
    for (int k = 0; k < left; k++) {
        const int p = active[k];
        result[p] = NAMED(scan)(index, box[p], x + p * d, 0, d);
    }
}

VECTORISED static void NAMED(in_turn)(const Index *given, int64_t count, const REAL *x,
                                      int64_t *restrict cells) {
    const Index copy = *given, *index = &copy; /* A local copy can stay in registers. */
    const int d = index->dim;
    for (int64_t start = 0; start < count; start += BLOCK) {
        const int size = count - start < BLOCK ? (int)(count - start) : BLOCK;
        if (d == 2) NAMED(block)(index, size, x + start * d, cells + start, 2);
        else if (d == 3) NAMED(block)(index, size, x + start * d, cells + start, 3);
        else NAMED(block)(index, size, x + start * d, cells + start, d);
    }
}

/* A counting sort along the first axis, so that each slab's cells are fetched only once. */
INLINE void NAMED(by_slabs)(const Index *index, int count, const REAL *x, int64_t *cells,
                            int64_t *found, int d) {
    REAL *sorted = (REAL *)(found + count);
    const REAL *bounds = index->bounds, low = bounds[0], scale = SLABS / (bounds[d] - low);
    int next[SLABS + 1] = {0};
    for (int64_t p = 0; p < count; p++) {
        cells[p] = NAMED(clamped)((x[p * d] - low) * scale, SLABS - 1);
        next[cells[p] + 1]++;
    }
    for (int slab = 0; slab < SLABS; slab++) next[slab + 1] += next[slab];
    for (int64_t p = 0; p < count; p++) {
        const int64_t place = cells[p] = next[cells[p]]++;
        for (int j = 0; j < d; j++) sorted[place * d + j] = x[p * d + j];
    }
    NAMED(in_turn)(index, count, sorted, found);
    for (int64_t p = 0; p < count; p++) cells[p] = found[cells[p]];
}

static void NAMED(locate)(const Index *index, int64_t count, const REAL *x, int64_t *cells) {
    const int d = index->dim;
    const int64_t boxes = index->strides[0] * (1 + (int64_t)((const REAL *)index->axes)[2 * d]);
    const int64_t most = count < SORTED ? count : SORTED;
    const bool pays = boxes >= CACHED_BOXES && most >= boxes / 4;
    int64_t *work = pays ? malloc(most * (sizeof *work + d * sizeof *x)) : NULL;
    if (!work) {
        NAMED(in_turn)(index, count, x, cells);
        return;
    }
    for (int64_t start = 0; start < count; start += most) {
        const int size = count - start < most ? count - start : most;
        if (d == 2) NAMED(by_slabs)(index, size, x + start * d, cells + start, work, 2);
        else if (d == 3) NAMED(by_slabs)(index, size, x + start * d, cells + start, work, 3);
        else NAMED(by_slabs)(index, size, x + start * d, cells + start, work, d);
    }
    free(work);
}
