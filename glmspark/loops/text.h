/* Taking apart the strings of glmspark/engines/packed_text.py. Little-endian processors only. */

#define EACH_BYTE UINT64_C(0x0101010101010101)
#define MIXER UINT64_C(0x9e3779b97f4a7c15)
/* What is written of each level: its factor, and where its text starts and ends. */
#define LEVEL_FIELDS 3

typedef struct {
    uint64_t key; /* Text of up to seven bytes, with its length; otherwise a hash, with all the top byte set. */
    int32_t level; /* One more than its number, and zero in an empty slot. */
    int32_t factor, code;
} Slot;

/* Eight bytes from `at`, in which those from `end` on are separators. */
static inline uint64_t word_at(const uint8_t *text, int64_t at, int64_t end, int64_t size, uint64_t separators) {
    uint64_t word = 0;
    if (at + 8 <= size) memcpy(&word, text + at, 8);
    else memcpy(&word, text + at, size - at);
    const uint64_t beyond = end - at < 8 ? ~UINT64_C(0) << 8 * (end - at) : 0;
    return (word & ~beyond) | (separators & beyond);
}

/* Moves `at` to the next separator, or to `end`, and gives the key of the text that it passed. */
static inline uint64_t next_key(const uint8_t *text, int64_t *at, int64_t end, int64_t size, uint64_t separators) {
    uint64_t hash = 0;
    for (int is_long = 0;; is_long = 1) {
        const uint64_t word = word_at(text, *at, end, size, separators), others = word ^ separators;
        const uint64_t found = (others - EACH_BYTE) & ~others & EACH_BYTE << 7;
        const uint64_t before = ((found & (0 - found)) >> 7) - 1, bytes = (before & EACH_BYTE) * EACH_BYTE >> 56;
        *at += bytes;
        if (found && !is_long) return (word & before) | bytes << 56;
        hash = (hash ^ (word & before)) * MIXER;
        hash ^= hash >> 29;
        if (found) return hash | UINT64_C(255) << 56;
    }
}

/* `codes` has a row for each factor. Returns the number of levels, or one more than there is room for.
   A string with too many or too few parts is out of range. */
static int64_t split_levels(const Array *arrays, int64_t separator) {
    const int64_t rows = arrays[2].length - 1, size = arrays[3].length, room = arrays[1].length / LEVEL_FIELDS;
    if (rows < 1 || arrays[0].length % rows || room > 1 << 29) return -1;
    const int64_t factors = arrays[0].length / rows;
    const uint8_t *text = arrays[3].data;
    int32_t *codes = arrays[0].data;
    int64_t *levels = arrays[1].data, count = 0;
    int bits = 1;
    while (INT64_C(1) << bits < 4 * room) bits++;
    Slot *slots = calloc((size_t)1 << bits, sizeof(Slot));
    int32_t *known = calloc(factors + 1, sizeof(int32_t));
    if (!slots || !known) count = -2;
    for (int64_t row = 0; row < rows && count >= 0; row++) {
        int64_t at = index_at(arrays[2], row);
        const int64_t end = index_at(arrays[2], row + 1);
        if (at < 0 || end > size) goto amiss;
        for (int64_t factor = 0; factor < factors; factor++, at++) {
            if (at > end) goto amiss;
            const int64_t start = at;
            const uint64_t key = next_key(text, &at, end, size, (uint8_t)separator * EACH_BYTE);
            uint64_t place = (key + factor * (MIXER >> 7)) * MIXER >> (64 - bits);
            for (; slots[place].level; place = (place + 1) & ((UINT64_C(1) << bits) - 1)) {
                if (slots[place].key != key || slots[place].factor != factor) continue;
                if (at - start < 8) break;
                const int64_t *level = levels + (slots[place].level - 1) * (int64_t)LEVEL_FIELDS;
                if (level[2] - level[1] == at - start && !memcmp(text + level[1], text + start, at - start)) break;
            }
            if (!slots[place].level) {
                if (count++ == room) goto done;
                int64_t *level = levels + (count - 1) * LEVEL_FIELDS;
                level[0] = factor, level[1] = start, level[2] = at;
                slots[place] = (Slot){key, (int32_t)count, (int32_t)factor, known[factor]++};
            }
            codes[factor * rows + row] = slots[place].code;
        }
        if (at != end + 1) goto amiss;
    }
    goto done;
amiss:
    count = -1;
done:
    free(slots);
    free(known);
    return count;
}
