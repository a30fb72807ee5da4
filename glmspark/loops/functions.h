/* Elementary functions without a branch, so that loops over them are vectorised. */

typedef union {
    double value;
    uint64_t bits;
} Double;

#define LOG_2_HIGH 0x1.62e42fee00000p-1
#define LOG_2_LOW 0x1.a39ef35793c76p-33

/* exp(r) - 1, for r within half of log(2). */
INLINED double exponential_series(double r) {
    const double r2 = r * r;
    double even = 1. / 479001600, odd = 1. / 6227020800;
    even = 1. / 2 + r2 * (1. / 24 + r2 * (1. / 720 + r2 * (1. / 40320 + r2 * (1. / 3628800 + r2 * even))));
    odd = 1. / 6 + r2 * (1. / 120 + r2 * (1. / 5040 + r2 * (1. / 362880 + r2 * (1. / 39916800 + r2 * odd))));
    return r + r2 * (even + r * odd);
}

/* To within two units in the last place. */
INLINED double exponential(double x) {
    const double rounder = 0x1.8p52, bounded = x < -750 ? -750 : x > 750 ? 750 : x;
    const double twos = (bounded * 0x1.71547652b82fep0 + rounder) - rounder;
    /* 2 ** twos in two factors, as it may itself overflow. Adding the rounder leaves a whole number in the low bits. */
    Double first = {twos * 0.5 + rounder}, second = {twos - (first.value - rounder) + rounder};
    first.bits = (first.bits + 1023) << 52;
    second.bits = (second.bits + 1023) << 52;
    return (1 + exponential_series((bounded - twos * LOG_2_HIGH) - twos * LOG_2_LOW)) * first.value * second.value;
}

INLINED double exponential_less_one(double x) {
    const double near = exponential_series(x), far = exponential(x) - 1;
    return fabs(x) < 0.34 ? near : far;
}

/* log(1 + x) for x from -0.5 to 1, as twice the series of atanh. */
INLINED double logarithm_series(double x) {
    const double s = x / (2 + x), s2 = s * s, s4 = s2 * s2;
    double even = 0, odd = 0;
#pragma GCC unroll 9
    for (int k = 8; k >= 0; k--) even = 1. / (4 * k + 1) + s4 * even, odd = 1. / (4 * k + 3) + s4 * odd;
    return 2 * s * (even + s2 * odd);
}

/* log(x), given also x - 1, which keeps more digits where x is near one. */
INLINED double logarithm(double x, double less_one) {
    const int is_tiny = x < 0x1p-1022;
    Double fraction = {is_tiny ? x * 0x1p54 : x}, twos;
    /* x is 2 ** twos times a fraction from 0.75 to 1.5. */
    twos.bits = (fraction.bits + (UINT64_C(1) << 51)) >> 52;
    fraction.bits -= (twos.bits - 1023) << 52;
    twos.bits |= UINT64_C(0x433) << 52;
    const double power = twos.value - 0x1p52 - (is_tiny ? 1077. : 1023.);
    const double series = logarithm_series(power == 0 ? less_one : fraction.value - 1);
    const double usual = power * LOG_2_HIGH + (series + power * LOG_2_LOW);
    return x > 0 ? (x < INFINITY ? usual : x) : x == 0 ? -INFINITY : NAN;
}

/* x ** power for each x, of which a negative one needs an odd power. */
INLINED void raise_each(double *restrict into, const double *restrict x, double power, int64_t count) {
    if (power == 0) for (int64_t i = 0; i < count; i++) into[i] = 1;
    else if (power == 1) memcpy(into, x, count * sizeof(double));
    else if (power == -1) for (int64_t i = 0; i < count; i++) into[i] = 1 / x[i];
    else if (power == 2) for (int64_t i = 0; i < count; i++) into[i] = x[i] * x[i];
    else if (power == 3) for (int64_t i = 0; i < count; i++) into[i] = x[i] * x[i] * x[i];
    else {
        for (int64_t i = 0; i < count; i++) into[i] = power * logarithm(fabs(x[i]), fabs(x[i]) - 1);
        for (int64_t i = 0; i < count; i++) into[i] = copysign(exponential(into[i]), x[i]);
    }
}

INLINED double sum_of(const double *values, int64_t length) {
    double parts[2 * LANES] = {0}, total = 0;
    int64_t i = 0;
    for (; i + 2 * LANES <= length; i += 2 * LANES)
        for (int part = 0; part < 2 * LANES; part++) parts[part] += values[i + part];
    for (; i < length; i++) total += values[i];
    for (int part = 0; part < 2 * LANES; part++) total += parts[part];
    return total;
}
