/*
{% for line in description %}
 *{{ " " ~ line if line }}
{% endfor %}
 */
#ifndef {{ prefix | upper }}_SURROGATE_H
#define {{ prefix | upper }}_SURROGATE_H

#define {{ prefix | upper }}_INPUTS {{ inputs }}
#define {{ prefix | upper }}_OUTPUTS {{ outputs }}

#ifdef __cplusplus
extern "C" {
#endif

/* Each returns 0, or 1 if x is outside the inputs' range. The result is then filled in, but has no known error. */
int {{ prefix }}_evaluate(const double *x, double *y);
int {{ prefix }}_jacobian(const double *x, double *jacobian); /* outputs by inputs, row by row */

#ifdef __cplusplus
}
#endif

#endif
