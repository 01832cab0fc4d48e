/*
{% for line in description %}
 *{{ " " ~ line if line }}
{% endfor %}
 *
 * This is C99, and needs only libm. It allocates nothing and keeps no state, so any number of threads may call it.
 * It takes about {{ stack_kb }} kB of stack. With GCC, -march=native -fno-math-errno make it some three times as fast.
 */
#include <math.h>
#include <stdint.h>
#include <string.h>

int {{ prefix }}_evaluate(const double *x, double *y);
int {{ prefix }}_jacobian(const double *x, double *jacobian);

#if defined(__GNUC__)
#define APART static __attribute__((noinline))
#define INLINED static inline __attribute__((always_inline))
#else
#define APART static
#define INLINED static inline
#endif

{% for declaration in tables %}
{{ declaration }}
{% endfor %}

{% if uses_exp %}
/* A call of exp would keep a loop from using SIMD, as would a branch. This is as exact, and 0 beyond e^700 or e^-700. */
INLINED double exponential(double x)
{
    const double is_inside = 0.5 + copysign(0.5, 700.0 - fabs(x)), inside = is_inside * x;
    const int biased = (int)(inside * 1.4426950408889634 + 1023.5);
    const double doublings = biased - 1023;
    const double r = inside - doublings * 0.6931471803691238 - doublings * 1.9082149292705877e-10;
    const double r2 = r * r, r4 = r2 * r2;
    const double low = 1.0 / 2 + r * (1.0 / 6) + r2 * (1.0 / 24 + r * (1.0 / 120));
    const double middle = 1.0 / 720 + r * (1.0 / 5040) + r2 * (1.0 / 40320 + r * (1.0 / 362880));
    const double high = 1.0 / 3628800 + r * (1.0 / 39916800) + r2 * (1.0 / 479001600 + r * (1.0 / 6227020800.0));
    const uint64_t bits = (uint64_t)biased << 52;
    double power;
    memcpy(&power, &bits, sizeof power);
    return is_inside * (1.0 + (r + r2 * (low + r4 * (middle + r4 * high)))) * power;
}

{% endif %}
/* Return 1 if an input is outside its range or between its whole numbers, and 2 if one is not finite. */
static int fault_in(const double *x)
{
    int fault = 0;
    for (int j = 0; j < {{ inputs }}; j++) {
        if (!isfinite(x[j])) return 2;
        if (x[j] < {{ low }}[j] || x[j] > {{ high }}[j] || ({{ is_whole }}[j] && x[j] != floor(x[j]))) fault = 1;
    }
    return fault;
}

{% for line in mean %}
{{ line }}
{% endfor %}

{% for line in derivatives %}
{{ line }}
{% endfor %}

int {{ prefix }}_evaluate(const double *x, double *y)
{
    const int fault = fault_in(x);
    for (int k = 0; k < {{ outputs }}; k++) y[k] = NAN;
    if (fault < 2) mean(x, y);
    return fault > 0;
}

int {{ prefix }}_jacobian(const double *x, double *jacobian)
{
    const int fault = fault_in(x);
    for (long k = 0; k < {{ outputs * inputs }}L; k++) jacobian[k] = NAN;
{% if by_rows %}
    double weights[{{ outputs }}] = {0.0};
    for (long k = 0; fault < 2 && k < {{ outputs }}; k++) {
        weights[k] = 1.0;
        derivatives(x, weights, jacobian + k * {{ inputs }});
        weights[k] = 0.0;
    }
{% else %}
    if (fault < 2) derivatives(x, jacobian);
{% endif %}
    return fault > 0;
}
