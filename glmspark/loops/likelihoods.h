/* Each cell's terms of the likelihood. The two commonest models have shorter loops of their own. */

/* `figures` comes with the variance power and the share of `actual` in the curvature, and is given the sums. */
WIDELY_VECTORISED static int64_t log_power_terms(const Array *arrays, int64_t unused) {
    const int64_t length = arrays[1].length;
    if (arrays[0].length != 5) return -1;
    for (int array = 2; array < 6; array++)
        if (arrays[array].length != length) return -1;
    double *figures = arrays[0].data, expected[CHUNK], actual[CHUNK], linear[CHUNK];
    const double power = figures[0], share = figures[1];
    for (int64_t start = 0; start < length; start += CHUNK) {
        const int64_t count = length - start < CHUNK ? length - start : CHUNK;
        double *score = (double *)arrays[1].data + start, *curvature = (double *)arrays[2].data + start;
        const double *eta = (double *)arrays[3].data + start, *weight = (double *)arrays[4].data + start;
        const double *mean = (double *)arrays[5].data + start;
        if (power == 2) memcpy(expected, weight, count * sizeof(double));
        else for (int64_t i = 0; i < count; i++) expected[i] = weight[i] * exponential((2 - power) * eta[i]);
        for (int64_t i = 0; i < count; i++) actual[i] = weight[i] * mean[i];
        for (int64_t i = 0; i < count; i++) linear[i] = (power == 2 ? expected : actual)[i] * eta[i];
        if (power != 1) for (int64_t i = 0; i < count; i++) actual[i] *= exponential((1 - power) * eta[i]);
        for (int64_t i = 0; i < count; i++) score[i] = actual[i] - expected[i];
        for (int64_t i = 0; i < count; i++) curvature[i] = (1 - share) * expected[i] + share * actual[i];
        figures[2] += sum_of(expected, count);
        figures[3] += sum_of(actual, count);
        figures[4] += sum_of(linear, count);
    }
    return 0;
}

WIDELY_VECTORISED static int64_t logit_terms(const Array *arrays, int64_t unused) {
    const int64_t length = arrays[1].length;
    if (arrays[0].length != 2) return -1;
    for (int array = 2; array < 6; array++)
        if (arrays[array].length != length) return -1;
    double *sums = arrays[0].data, odds[CHUNK], losses[CHUNK], scores[CHUNK], curvatures[CHUNK];
    for (int64_t start = 0; start < length; start += CHUNK) {
        const int64_t count = length - start < CHUNK ? length - start : CHUNK;
        const double *eta = (double *)arrays[3].data + start, *weight = (double *)arrays[4].data + start;
        const double *mean = (double *)arrays[5].data + start;
        for (int64_t i = 0; i < count; i++) odds[i] = exponential(-fabs(eta[i]));
        for (int64_t i = 0; i < count; i++) {
            const double likelier = 1 / (1 + odds[i]), rarer = odds[i] * likelier;
            const double seen = eta[i] > 0 ? 1 - mean[i] : mean[i];
            scores[i] = weight[i] * (eta[i] > 0 ? rarer - seen : seen - rarer);
            curvatures[i] = weight[i] * rarer * likelier;
            losses[i] = weight[i] * (seen * fabs(eta[i]) + logarithm_series(odds[i]));
        }
        memcpy((double *)arrays[1].data + start, scores, count * sizeof(double));
        memcpy((double *)arrays[2].data + start, curvatures, count * sizeof(double));
        sums[0] += sum_of(losses, count);
        sums[1] += sum_of(curvatures, count);
    }
    return 0;
}

/* In the order of `LINKS` and `VARIANCES`. */
enum { LOG, LOGIT, PROBIT, CLOGLOG, SYMMETRIC_LOG, POWER };
enum { POWER_OF_MEAN, BINOMIAL, NEGATIVE_BINOMIAL };

typedef struct {
    double link, direction, exponent, sign, variance, power, is_observed;
    double loss, rounding, information, scaled_information;
} Figures;

/* `bend` is the mean's second derivative over its first. */
typedef struct {
    double mean[CHUNK], slope[CHUNK], bend[CHUNK], variance[CHUNK], log_slope[CHUNK], loss[CHUNK];
} Terms;

#define EACH_CELL for (int64_t i = 0; i < count; i++)

INLINED void link_terms(Terms *restrict t, const Figures *model, const double *restrict eta, int64_t count) {
    const int link = (int)model->link;
    const double direction = model->direction, exponent = model->exponent, sign = model->sign;
    if (link == LOG) EACH_CELL t->mean[i] = exponential(direction * eta[i]);
    if (link == LOGIT) EACH_CELL t->mean[i] = 1 / (1 + exponential(-direction * eta[i]));
    if (link == PROBIT) EACH_CELL t->mean[i] = 0.5 * erfc(eta[i] * -0x1.6a09e667f3bcdp-1);
    if (link == CLOGLOG) {
        EACH_CELL t->mean[i] = exponential(eta[i]);
        EACH_CELL t->mean[i] = -exponential_less_one(-t->mean[i]);
    }
    if (link >= LOGIT && link <= CLOGLOG && direction > 0)
        EACH_CELL t->mean[i] = t->mean[i] < 1e-300 ? 1e-300 : t->mean[i] > 1 - 0x1p-53 ? 1 - 0x1p-53 : t->mean[i];
    if (link == LOG) EACH_CELL t->slope[i] = direction * t->mean[i], t->bend[i] = direction;
    if (link == LOGIT) EACH_CELL {
        t->slope[i] = direction * t->mean[i] * (1 - t->mean[i]);
        t->bend[i] = direction * (1 - 2 * t->mean[i]);
    }
    if (link == PROBIT) EACH_CELL {
        const double density = exponential(-0.5 * eta[i] * eta[i]) * 0.3989422804014327;
        t->slope[i] = density < 1e-300 ? 1e-300 : density;
        t->bend[i] = -eta[i];
    }
    if (link == CLOGLOG) EACH_CELL {
        const double hazard = -logarithm(1 - t->mean[i], -t->mean[i]);
        t->slope[i] = (1 - t->mean[i]) * hazard;
        t->bend[i] = 1 - hazard;
    }
    if (link == SYMMETRIC_LOG) EACH_CELL {
        t->slope[i] = exponential(fabs(eta[i]));
        t->mean[i] = eta[i] >= 0 ? t->slope[i] : 2 - t->slope[i];
        t->bend[i] = eta[i] > 0 ? 1. : eta[i] < 0 ? -1. : 0.;
    }
    if (link == POWER) {
        raise_each(t->mean, eta, exponent, count);
        EACH_CELL t->mean[i] *= sign;
        if (exponent == 1) EACH_CELL t->slope[i] = sign, t->bend[i] = 0;
        else EACH_CELL {
            const double inverse = 1 / eta[i];
            t->slope[i] = exponent * t->mean[i] * inverse;
            t->bend[i] = (exponent - 1) * inverse;
        }
    }
}

INLINED double ratio_times_its_log(double ratio) {
    const double product = ratio * logarithm(ratio, ratio - 1);
    return ratio > 0 ? product : 0;
}

INLINED double poisson_loss(double y, double mean) { return mean * (ratio_times_its_log(y / mean) - (y / mean - 1)); }

/* The loss is half the unit deviance. */
INLINED void family_terms(Terms *restrict t, const Figures *model, const double *restrict y,
                          const double *restrict size, int64_t count) {
    const double p = model->power, *mean = t->mean;
    if (model->variance == BINOMIAL) {
        EACH_CELL t->variance[i] = mean[i] * (1 - mean[i]);
        EACH_CELL t->log_slope[i] = (1 - 2 * mean[i]) / t->variance[i];
        EACH_CELL t->loss[i] = poisson_loss(y[i], mean[i]);
        EACH_CELL t->loss[i] += poisson_loss(1 - y[i], 1 - mean[i]);
    } else if (model->variance == NEGATIVE_BINOMIAL) {
        EACH_CELL t->variance[i] = mean[i] * (1 + mean[i] / size[i]);
        EACH_CELL t->log_slope[i] = (2 * mean[i] + size[i]) / (t->variance[i] * size[i]);
        EACH_CELL t->loss[i] = mean[i] * ratio_times_its_log(y[i] / mean[i]);
        EACH_CELL {
            const double gap = (y[i] - mean[i]) / (mean[i] + size[i]);
            t->loss[i] -= (y[i] + size[i]) * logarithm(1 + gap, gap);
        }
    } else {
        raise_each(t->variance, mean, p, count);
        if (p == 0) EACH_CELL t->log_slope[i] = 0, t->loss[i] = 0.5 * (y[i] - mean[i]) * (y[i] - mean[i]);
        else EACH_CELL t->log_slope[i] = p / mean[i];
        if (p == 1) EACH_CELL t->loss[i] = poisson_loss(y[i], mean[i]);
        if (p == 0 || p == 1) return;
        EACH_CELL t->loss[i] = logarithm(y[i] / mean[i], y[i] / mean[i] - 1);
        if (p == 2) EACH_CELL t->loss[i] = y[i] / mean[i] - 1 - t->loss[i];
        else EACH_CELL {
            const double of_ratio = exponential_less_one((2 - p) * t->loss[i]) / (2 - p) - (y[i] / mean[i] - 1);
            t->loss[i] = mean[i] * (mean[i] / t->variance[i]) * of_ratio / (1 - p);
        }
    }
}

WIDELY_VECTORISED static int64_t general_terms(const Array *arrays, int64_t unused) {
    const int64_t length = arrays[1].length;
    Figures *model = arrays[0].data;
    if (arrays[0].length * sizeof(double) != sizeof(Figures) || !(model->link >= LOG && model->link <= POWER)) return -1;
    if (length && model->variance == NEGATIVE_BINOMIAL && !arrays[6].data) return -1;
    for (int array = 2; array < 7; array++)
        if (differs(arrays[array], length)) return -1;
    Terms terms, *t = &terms;
    for (int64_t start = 0; start < length; start += CHUNK) {
        const int64_t count = length - start < CHUNK ? length - start : CHUNK;
        const double *eta = (double *)arrays[3].data + start, *weight = (double *)arrays[4].data + start;
        const double *y = (double *)arrays[5].data + start;
        double score[CHUNK], curvature[CHUNK], rounding[CHUNK], scaled[CHUNK];
        link_terms(t, model, eta, count);
        family_terms(t, model, y, arrays[6].data ? (double *)arrays[6].data + start : NULL, count);
        EACH_CELL {
            const double gain = weight[i] * (t->slope[i] / t->variance[i]);
            score[i] = gain * (y[i] - t->mean[i]);
            curvature[i] = gain * t->slope[i];
            scaled[i] = curvature[i] * eta[i] * eta[i];
            rounding[i] = fabs(score[i]) * (fabs(eta[i]) + fabs(t->mean[i] / t->slope[i]));
            t->loss[i] *= weight[i];
        }
        model->loss += sum_of(t->loss, count);
        model->rounding += sum_of(rounding, count);
        model->information += sum_of(curvature, count);
        model->scaled_information += sum_of(scaled, count);
        if (model->is_observed) EACH_CELL curvature[i] -= score[i] * (t->bend[i] - t->slope[i] * t->log_slope[i]);
        memcpy((double *)arrays[1].data + start, score, count * sizeof(double));
        memcpy((double *)arrays[2].data + start, curvature, count * sizeof(double));
    }
    return 0;
}
