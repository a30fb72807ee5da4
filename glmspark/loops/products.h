/* A block's predictor, and its X'v and X'WX. */

WIDELY_VECTORISED static int64_t piecewise(const Array *arrays, int64_t unused) {
    const int64_t length = arrays[0].length, pieces = arrays[3].length, powers = pieces ? arrays[4].length / pieces : 0;
    const double *breaks = arrays[2].data, *origins = arrays[3].data, *coefficients = arrays[4].data;
    if (arrays[1].length != length || arrays[2].length != pieces - 1 || !powers) return -1;
    for (int64_t start = 0; start < length; start += CHUNK) {
        const int64_t count = length - start < CHUNK ? length - start : CHUNK;
        const double *x = (double *)arrays[1].data + start;
        double distance[CHUNK], total[CHUNK] = {0};
        int32_t piece[CHUNK] = {0};
        /* Counting the breaks below has no branch to mispredict, as a search would. */
        for (int64_t b = 0; b < pieces - 1; b++)
            for (int64_t i = 0; i < count; i++) piece[i] += !(x[i] < breaks[b]);
        for (int64_t i = 0; i < count; i++) distance[i] = x[i] - origins[piece[i]];
        for (int64_t power = powers - 1; power >= 0; power--)
            for (int64_t i = 0; i < count; i++)
                total[i] = total[i] * distance[i] + coefficients[piece[i] * powers + power];
        memcpy((double *)arrays[0].data + start, total, count * sizeof(double));
    }
    return 0;
}

/* The next three take `codes`, a row of bytes for each bundle of factors. `dense` has a row for each slope. */

VECTORISED static int64_t predictor(const Array *arrays, int64_t unused) {
    const int64_t length = arrays[0].length, bundles = arrays[2].length / CODES, slopes = arrays[4].length;
    const double *effects = arrays[2].data, *coefficients = arrays[4].data;
    if (arrays[1].length != bundles * length || arrays[3].length != slopes * length) return -1;
    for (int64_t start = 0; start < length; start += CHUNK) {
        const int64_t count = length - start < CHUNK ? length - start : CHUNK;
        const uint8_t *codes = (uint8_t *)arrays[1].data + start;
        const double *dense = (double *)arrays[3].data + start;
        double total[CHUNK] = {0};
        for (int64_t s = 0; s < slopes; s++)
            for (int64_t i = 0; i < count; i++) total[i] += coefficients[s] * dense[s * length + i];
        for (int64_t b = 0; b < bundles; b += 2) {
            /* Two at a time halves the traffic to the totals. The last of an odd number is paired with zeros. */
            static const double zeros[CODES];
            const double *first = effects + b * CODES, *second = b + 1 < bundles ? first + CODES : zeros;
            const uint8_t *one = codes + b * length, *other = b + 1 < bundles ? one + length : one;
#pragma GCC unroll 4
            for (int64_t i = 0; i < count; i++) total[i] += first[one[i]] + second[other[i]];
        }
        memcpy((double *)arrays[0].data + start, total, count * sizeof(double));
    }
    return 0;
}

/* A lane is an array of values, or None for ones, times the row of `dense` that `scales` names, if any. The tables are
   by bundle, code and lane, and then by slope and lane. */
VECTORISED static int64_t margins(const Array *arrays, int64_t length) {
    if (length <= 0) return length ? -1 : 0;
    const int64_t bundles = arrays[1].length / length, slopes = arrays[2].length / length;
    const int32_t *scales = arrays[3].data;
    double *tables = arrays[0].data, ones[CHUNK / 2];
    ALIGNED double lanes[CHUNK / 2][LANES];
    if (arrays[0].length != (bundles * CODES + slopes) * LANES || arrays[3].length != LANES) return -1;
    for (int lane = 0; lane < LANES; lane++)
        if (differs(arrays[4 + lane], length) || is_outside(scales[lane] + 1, slopes + 1)) return -1;
    for (int i = 0; i < CHUNK / 2; i++) ones[i] = 1;
    int64_t first = slopes;
    for (int lane = 0; lane < LANES; lane++)
        if (scales[lane] < first) first = scales[lane] < 0 ? 0 : scales[lane];
    for (int64_t start = 0; start < length; start += CHUNK / 2) {
        const int64_t count = length - start < CHUNK / 2 ? length - start : CHUNK / 2;
        const uint8_t *codes = (uint8_t *)arrays[1].data + start;
        const double *dense = (double *)arrays[2].data + start, *values[LANES], *by[LANES];
        for (int lane = 0; lane < LANES; lane++) {
            values[lane] = arrays[4 + lane].data ? (double *)arrays[4 + lane].data + start : ones;
            by[lane] = scales[lane] < 0 ? ones : dense + scales[lane] * length;
        }
        for (int64_t i = 0; i < count; i++)
            for (int lane = 0; lane < LANES; lane++) lanes[i][lane] = values[lane][i] * by[lane][i];
        for (int64_t b = 0; b < bundles; b++) {
            double *table = tables + b * CODES * LANES;
            const uint8_t *of_bundle = codes + b * length;
#pragma GCC unroll 4
            for (int64_t i = 0; i < count; i++) ADD_LANES(table + of_bundle[i] * LANES, *(Lanes *)lanes[i], 1)
        }
        for (int64_t s = first; s < slopes; s++) {
            /* Four sums, since each addition waits for the one before. */
            double parts[4][LANES] = {{0}};
            const double *slope = dense + s * length;
            int64_t i = 0;
            for (; i + 4 <= count; i += 4)
                for (int part = 0; part < 4; part++) ADD_LANES(parts[part], *(Lanes *)lanes[i + part], slope[i + part])
            for (; i < count; i++) ADD_LANES(parts[0], *(Lanes *)lanes[i], slope[i])
            for (int part = 0; part < 4; part++)
                ADD_LANES(tables + (bundles * CODES + s) * LANES, *(Lanes *)parts[part], 1)
        }
    }
    return 0;
}

/* Adds to each entry off the diagonal its mirror image, in tiles that stay in the cache. */
static void add_transpose(double *matrix, int64_t size) {
    for (int64_t top = 0; top < size; top += 32)
        for (int64_t left = top; left < size; left += 32)
            for (int64_t i = top; i < top + 32 && i < size; i++)
                for (int64_t j = left > i ? left : i + 1; j < left + 32 && j < size; j++)
                    matrix[i * size + j] = matrix[j * size + i] += matrix[i * size + j];
}

/* One more than the last code that has a column in any of these terms. */
static int32_t codes_used(const int32_t *columns, int32_t terms) {
    int32_t used = 0;
    for (int32_t k = 0; k < terms * CODES; k++)
        if (columns[k] >= 0 && k % CODES >= used) used = k % CODES + 1;
    return used;
}

/* Each pair of bundles is tabulated in one scratch table, which stays in the cache, and at once summed into the
   columns. `columns` has CODES entries for each term, and `terms` says where each bundle's terms start among them.
   `places` has each column's place in the matrix. */
VECTORISED static int64_t crosses(const Array *arrays, int64_t size) {
    const int64_t length = arrays[2].length, bundles = arrays[4].length - 1, count = arrays[5].length;
    const uint8_t *codes = arrays[1].data;
    const double *weights = arrays[2].data;
    const int32_t *columns = arrays[3].data, *terms = arrays[4].data, *places = arrays[5].data;
    double *gram = arrays[0].data;
    if (bundles < 0 || arrays[0].length != size * size || arrays[1].length != bundles * length) return -1;
    if (terms[0] || (int64_t)terms[bundles] * CODES != arrays[3].length) return -1;
    for (int64_t b = 0; b < bundles; b++)
        if (terms[b] > terms[b + 1]) return -1;
    for (int64_t i = 0; i < arrays[3].length; i++)
        if (is_outside(columns[i] + 1, count + 1)) return -1;
    for (int64_t i = 0; i < count; i++)
        if (is_outside(places[i], size)) return -1;
    double *table = calloc(CODES * (ROW + count), sizeof(double));
    if (!table) return -2;
    double *by_column = table + CODES * ROW;
    for (int64_t a = 0; a < bundles; a++) {
        const int32_t *of_a = columns + terms[a] * CODES, entries_of_a = (terms[a + 1] - terms[a]) * CODES;
        const int32_t height = codes_used(of_a, terms[a + 1] - terms[a]);
        int32_t low = (int32_t)count, high = -1;
        for (int32_t k = 0; k < entries_of_a; k++) {
            if (of_a[k] >= 0 && of_a[k] < low) low = of_a[k];
            if (of_a[k] > high) high = of_a[k];
        }
        for (int64_t b = a + 1; b < bundles; b++) {
            const uint8_t *first = codes + a * length, *second = codes + b * length;
            const int32_t width = codes_used(columns + terms[b] * CODES, terms[b + 1] - terms[b]);
            for (int32_t code = 0; code < height; code++) memset(table + code * ROW, 0, width * sizeof(double));
            for (int64_t start = 0; start < length; start += CHUNK) {
                const int64_t cells = length - start < CHUNK ? length - start : CHUNK;
                /* Apart from the sums, this is vectorised. */
                uint32_t entries[CHUNK];
                for (int64_t i = 0; i < cells; i++) entries[i] = first[start + i] * ROW + second[start + i];
#pragma GCC unroll 8
                for (int64_t i = 0; i < cells; i++) table[entries[i]] += weights[start + i];
            }
            for (int32_t code = 0; code < height; code++)
                for (int32_t k = code; k < entries_of_a; k += CODES) {
                    if (of_a[k] < 0) continue;
                    double *into = by_column + (int64_t)of_a[k] * CODES;
                    for (int j = 0; j < width; j++) into[j] += table[code * ROW + j];
                }
            for (int64_t column = low; column <= high; column++) {
                double *row = gram + places[column] * size, *sums = by_column + column * CODES;
                for (int32_t code = 0; code < width; code++)
                    for (int64_t k = terms[b] * CODES + code; k < terms[b + 1] * CODES; k += CODES)
                        if (columns[k] >= 0) row[places[columns[k]]] += sums[code];
                memset(sums, 0, width * sizeof(double));
            }
        }
    }
    free(table);
    add_transpose(gram, size);
    return 0;
}
