/* `Kinks.minimum` of glmspark/solve/lasso.py for a dense matrix. One column enters or leaves at a time, and the
   Cholesky factor of the active columns is updated, not made again. */

/* The lower triangle, row after row. */
#define ROW_OF(factor, i) ((factor) + (i) * ((i) + 1) / 2)

static inline double dot(const double *first, const double *second, int64_t length) {
    double parts[4 * LANES] = {0}, total = 0;
    int64_t i = 0;
    for (; i + 4 * LANES <= length; i += 4 * LANES)
        for (int part = 0; part < 4 * LANES; part++) parts[part] += first[i + part] * second[i + part];
    for (; i < length; i++) total += first[i] * second[i];
    for (int part = 0; part < 4 * LANES; part++) total += parts[part];
    return total;
}

static inline void solve_lower(const double *factor, double *values, int64_t count) {
    for (int64_t i = 0; i < count; i++)
        values[i] = (values[i] - dot(ROW_OF(factor, i), values, i)) / ROW_OF(factor, i)[i];
}

static inline void solve_upper(const double *factor, double *values, int64_t count) {
    for (int64_t i = count - 1; i >= 0; i--) {
        const double *row = ROW_OF(factor, i), value = values[i] /= row[i];
        for (int64_t j = 0; j < i; j++) values[j] -= row[j] * value;
    }
}

/* Gives the factor a row for active[count], whose row of the matrix is `entries`. False if it adds next to nothing. */
static inline int entered(double *factor, const double *entries, const int64_t *active, int64_t count) {
    double *row = ROW_OF(factor, count);
    for (int64_t j = 0; j < count; j++) row[j] = entries[active[j]];
    solve_lower(factor, row, count);
    const double length = entries[active[count]], left = length - dot(row, row, count);
    row[count] = sqrt(left);
    return left > 1e-13 * length;
}

/* Drops a row. Rotations of neighbouring columns make the later rows triangular again. */
static inline void left_out(double *factor, int64_t gone, int64_t count, double *cosines, double *sines) {
    for (int64_t i = gone + 1; i < count; i++) {
        const double *row = ROW_OF(factor, i);
        double *moved = ROW_OF(factor, i - 1), carried = row[gone];
        memcpy(moved, row, gone * sizeof(double));
        for (int64_t j = gone; j < i - 1; j++) {
            moved[j] = cosines[j] * carried + sines[j] * row[j + 1];
            carried = cosines[j] * row[j + 1] - sines[j] * carried;
        }
        moved[i - 1] = sqrt(carried * carried + row[i] * row[i]);
        cosines[i - 1] = carried / moved[i - 1];
        sines[i - 1] = row[i] / moved[i - 1];
    }
}

/* Moves x, and the pull with it. Returns 1 at the minimum, and 0 if it has given up. */
VECTORISED static int64_t kinked_minimum(const Array *arrays, int64_t most_moves) {
    const int64_t size = arrays[0].length;
    double *x = arrays[0].data, *pull = arrays[1].data;
    const double *gram = arrays[2].data, *rise = arrays[3].data, *fall = arrays[4].data;
    const uint8_t *is_free = arrays[5].data;
    if (arrays[1].length != size || arrays[2].length != size * size || arrays[6].length != 1) return -1;
    if (arrays[3].length != size || arrays[4].length != size || arrays[5].length != size) return -1;
    const double tie = *(double *)arrays[6].data;
    double *signs = malloc((size * (size + 1) / 2 + 4 * size + 1) * sizeof(double));
    int64_t *active = malloc((size + 1) * sizeof(int64_t)), count = 0, result = signs && active ? 0 : -2;
    if (result) goto end;
    double *move = signs + size, *cosines = move + size, *sines = cosines + size, *factor = sines + size;
    for (int64_t k = 0; k < size; k++) {
        const int is_kinked = rise[k] + fall[k] > 0;
        signs[k] = is_kinked * ((x[k] > 0) - (x[k] < 0));
        if (!is_free[k] || (is_kinked && !signs[k])) continue;
        active[count] = k;
        if (!entered(factor, gram + k * size, active, count++)) goto end;
    }
    while (!result && most_moves--) {
        for (int64_t i = 0; i < count; i++) {
            const int64_t k = active[i];
            move[i] = pull[k] - (signs[k] > 0 ? rise[k] : signs[k] < 0 ? -fall[k] : 0);
        }
        solve_lower(factor, move, count);
        solve_upper(factor, move, count);
        double share = 1, strongest = 0;
        int64_t gone = -1, entering = -1;
        for (int64_t i = 0; i < count; i++)
            if ((x[active[i]] + share * move[i]) * signs[active[i]] < 0) share = -x[active[i]] / move[i], gone = i;
        for (int64_t i = 0; i < count; i++) {
            const double *row = gram + active[i] * size;
            /* Rounding must not carry a column past zero. */
            const int is_at_zero = i == gone || (x[active[i]] + share * move[i]) * signs[active[i]] < 0;
            const double step = is_at_zero ? -x[active[i]] : share * move[i];
            x[active[i]] += step;
            for (int64_t k = 0; k < size; k++) pull[k] -= step * row[k];
        }
        if (gone >= 0) {
            signs[active[gone]] = 0;
            left_out(factor, gone, count--, cosines, sines);
            memmove(active + gone, active + gone + 1, (count - gone) * sizeof(int64_t));
            continue;
        }
        for (int64_t k = 0; k < size; k++) {
            const double excess = fabs(pull[k]) * (1 - tie) - (pull[k] > 0 ? rise[k] : fall[k]);
            if (excess > 0 && is_free[k] && !signs[k] && rise[k] + fall[k] > 0)
                if (excess * excess > strongest * gram[k * size + k])
                    strongest = excess * excess / gram[k * size + k], entering = k;
        }
        if ((result = entering < 0)) break;
        signs[entering] = pull[entering] > 0 ? 1 : -1;
        active[count] = entering;
        if (!entered(factor, gram + entering * size, active, count++)) break;
    }
end:
    free(signs);
    free(active);
    return result;
}
