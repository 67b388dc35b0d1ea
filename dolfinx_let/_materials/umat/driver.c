/* Calls a UMAT at many points, and converts between its conventions and ours. */

#include <math.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "runtime.h"

/* The routine gets this much room behind PROPS and STATEV, so that a wrong count does no harm. */
#define SPARE 1024

enum { SOUND, CUT_BACK, BAD_STRESS, BAD_TANGENT, BAD_STATE, INVERTED };

typedef void Routine(double *stress, double *statev, double *ddsdde, double *sse, double *spd,
                     double *scd, double *rpl, double *ddsddt, double *drplde, double *drpldt,
                     double *stran, double *dstran, double *time, double *dtime, double *temp,
                     double *dtemp, double *predef, double *dpred, char *cmname, int *ndi,
                     int *nshr, int *ntens, int *nstatv, double *props, int *nprops,
                     double *coords, Matrix drot, double *pnewdt, double *celent, Matrix dfgrd0,
                     Matrix dfgrd1, int *noel, int *npt, int *layer, int *kspt, int *jstep,
                     int *kinc, size_t name_length);

/* Batch in routine.py is the same. An array with a "step" has one row for all points if it is 0. */
typedef struct {
    Routine *routine;
    const char *name;
    int64_t points, nprops, nstatv, finite, element, props_step, axes_step, rise_step;
    double dt, reference_temperature, padding;
    const double *H, *props, *axes, *rise;
    const double *old_statev, *old_stress, *old_strain, *old_energies, *old_increment, *old_F;
    double *statev, *stress, *strain, *energies, *increment, *F;
    double *P, *tangent;
    int8_t *status;
} Batch;

static const Matrix IDENTITY = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}};
static char message[2048];
static jmp_buf way_out;
static int running;

void let_stop(const char *format, ...) {
    va_list values;
    va_start(values, format);
    vsnprintf(message, sizeof message, format, values);
    va_end(values);
    if (running) longjmp(way_out, 1);
    fprintf(stderr, "error: a UMAT %s\n", message);
    exit(1);
}

/* STOP in a library that was built elsewhere ends the process, and would report success. */
__attribute__((destructor)) static void on_exit_while_running(void) {
    if (running) {
        fputs("error: the UMAT ended the process. Let it call XIT in place of STOP\n", stderr);
        _exit(1);
    }
}

/* Sets out to the inverse of the transpose, and returns the determinant. */
static double inverse_transpose(const Matrix F, Matrix out) {
    for (int i = 0; i < 3; i++)
        for (int j = 0; j < 3; j++) {
            int a = (i + 1) % 3, b = (i + 2) % 3, c = (j + 1) % 3, d = (j + 2) % 3;
            out[i][j] = F[a][c] * F[b][d] - F[a][d] * F[b][c];
        }
    double J = F[0][0] * out[0][0] + F[0][1] * out[0][1] + F[0][2] * out[0][2], inverse = 1 / J;
    for (int i = 0; i < 3; i++)
        for (int j = 0; j < 3; j++) out[i][j] *= inverse;
    return J;
}

/* Splits F F0^-1 = V R, and sets ln V. Unlike the midpoint rule, this is exact for any rotation. */
static void polar_increment(const Matrix F, const Matrix F0, Matrix R, double *log_stretch) {
    Matrix G, step, b, axes, logs, roots, T;
    inverse_transpose(F0, G);
    multiply(F, 0, G, 1, step);
    multiply(step, 0, step, 1, b);
    let_diagonalize(b, axes);
    for (int k = 0; k < 3; k++) {
        double strain = log(b[k][k]) / 2, inverse = 1 / sqrt(b[k][k]);
        for (int i = 0; i < 3; i++) {
            logs[k][i] = strain * axes[k][i];
            roots[k][i] = inverse * axes[k][i];
        }
    }
    multiply(axes, 1, logs, 0, T);
    pack(T, 2, log_stretch);
    multiply(axes, 1, roots, 0, T);
    multiply(T, 0, step, 0, R);
}

/* Replaces each x[a] by the sum of x[b] M[b][a], along the index whose stride is given. */
static inline void transform(double *x, int size, int stride, const Matrix M) {
    for (int start = 0; start < size; start += 3 * stride)
        for (double *v = x + start; v < x + start + stride; v++) {
            double a = v[0], b = v[stride], c = v[2 * stride];
            for (int k = 0; k < 3; k++) v[k * stride] = a * M[0][k] + b * M[1][k] + c * M[2][k];
        }
}

/* DDSDDE belongs to the Jaumann rate of the Kirchhoff stress, over J. These terms make it the
   derivative of P by F, with the present configuration as the reference. */
static void add_stress_terms(const Matrix s, double A[3][3][3][3]) {
    for (int i = 0; i < 3; i++)
        for (int j = 0; j < 3; j++)
            for (int k = 0; k < 3; k++) {
                double half = s[i][j] / 2;
                A[k][i][k][j] += half;
                A[k][i][j][k] -= half;
                A[i][k][j][k] -= half;
                A[i][k][k][j] -= half;
            }
}

static inline int all_finite(const double *values, int count) {
    int bad = 0;
    for (int k = 0; k < count; k++) bad |= !(fabs(values[k]) < INFINITY);
    return !bad;
}

/* Calls the routine for the point p, whose new stress and energies start as the old ones. */
static int call(const Batch *b, int64_t p, double *props, double *statev, double *stran,
                double *dstran, const Matrix R, const Matrix F0, const Matrix F, double *ddsdde) {
    const double *before = b->old_increment + 3 * p;
    double *stress = b->stress + 6 * p, *energies = b->energies + 3 * p;
    double rise = b->rise[p * b->rise_step], dtemp = rise - before[2], dt = b->dt;
    double time[2] = {before[1], before[1]}, temp = b->reference_temperature + before[2];
    double unused[16] = {0}, coords[3] = {0}, pnewdt = 1e36, celent = b->element;
    int ndi = 3, nshr = 3, ntens = 6, nstatv = b->nstatv, nprops = b->nprops;
    int noel = b->element, npt = b->element, layer = 1, kspt = 1, kinc = before[0] + 1;
    int jstep[4] = {1, 1, b->finite, 0};
    char name[80];
    Matrix drot, dfgrd0, dfgrd1;
    for (int i = 0; i < 3; i++) {
        coords[i] = b->element - 1;
        for (int j = 0; j < 3; j++) {
            drot[j][i] = R[i][j];
            dfgrd0[j][i] = F0[i][j];
            dfgrd1[j][i] = F[i][j];
        }
    }
    memcpy(name, b->name, sizeof name);
    memcpy(b->increment + 3 * p, (double[]){kinc, time[1] + dt, rise}, 3 * sizeof(double));
    for (int k = 0; k < nprops; k++) props[k] = b->props[p * b->props_step + k];
    memcpy(statev, b->old_statev + p * b->nstatv, b->nstatv * sizeof(double));
    b->routine(stress, statev, ddsdde, energies, energies + 1, energies + 2, unused, unused + 1,
               unused + 7, unused + 13, stran, dstran, time, &dt, &temp, &dtemp, unused + 14,
               unused + 15, name, &ndi, &nshr, &ntens, &nstatv, props, &nprops, coords, drot,
               &pnewdt, &celent, dfgrd0, dfgrd1, &noel, &npt, &layer, &kspt, jstep, &kinc,
               sizeof name);
    memcpy(b->statev + p * b->nstatv, statev, b->nstatv * sizeof(double));
    if (!(pnewdt >= 1)) return CUT_BACK;
    if (!all_finite(stress, 6)) return BAD_STRESS;
    if (!all_finite(ddsdde, 36)) return BAD_TANGENT;
    return all_finite(statev, b->nstatv) ? SOUND : BAD_STATE;
}

static int update(const Batch *b, int64_t p, double *props, double *statev) {
    const double(*axes)[3] = (const void *)(b->axes + p * b->axes_step);
    double *stress = b->stress + 6 * p, *strain = b->strain + 6 * p, *A = b->tangent + 81 * p;
    double(*P)[3] = (void *)(b->P + 9 * p), stran[6], dstran[6], ddsdde[36] = {0}, J = 1;
    /* A material with axes of its own works in them, and they turn with it. Others have zeros. */
    int local = axes[0][0] || axes[0][1] || axes[0][2];
    Matrix F, F0, R, basis, T;
    memcpy(stress, b->old_stress + 6 * p, sizeof stran);
    memcpy(stran, b->old_strain + 6 * p, sizeof stran);
    memcpy(b->energies + 3 * p, b->old_energies + 3 * p, 3 * sizeof(double));
    memcpy(F, b->H + 9 * p, sizeof F);
    if (b->finite) {
        for (int i = 0; i < 3; i++) F[i][i] += 1;
        memcpy(F0, b->old_F + 9 * p, sizeof F0);
        if (!((J = inverse_transpose(F, T)) > 0)) {
            memset(A, 0, 81 * sizeof(double));
            memset(P, 0, sizeof F);
            return INVERTED;
        }
        if (local) {
            multiply(F, 0, axes, 1, T);
            polar_increment(T, F0, R, dstran);
            multiply(R, 1, IDENTITY, 0, basis);
            multiply(basis, 0, T, 0, F);
            rotate(basis, 2, dstran);
        } else {
            polar_increment(F, F0, R, dstran);
            rotate(R, 1, stress);
            rotate(R, 2, stran);
        }
        memcpy(b->F + 9 * p, F, sizeof F);
        for (int a = 0; a < 6; a++) strain[a] = stran[a] + dstran[a];
    } else {
        pack(F, 2, strain);
        if (local) {
            memcpy(basis, axes, sizeof basis);
            rotate(basis, 2, strain);
        }
        unpack(strain, 2, F);
        unpack(stran, 2, F0);
        for (int i = 0; i < 3; i++) F[i][i] += 1, F0[i][i] += 1;
        for (int a = 0; a < 6; a++) dstran[a] = strain[a] - stran[a];
    }
    int status = call(b, p, props, statev, stran, dstran, b->finite && !local ? R : IDENTITY, F0,
                      F, ddsdde);

    unpack(stress, 1, P);
#pragma GCC unroll 9
    for (int i = 0; i < 9; i++)
#pragma GCC unroll 9
        for (int k = 0; k < 9; k++)
            A[9 * i + k] = ddsdde[PLACE[i / 3][i % 3] + 6 * PLACE[k / 3][k % 3]];
    if (!b->finite && !local) return status;

    Matrix pull, scaled;
    memcpy(T, IDENTITY, sizeof T);
    if (b->finite) {
        add_stress_terms(P, (void *)A);
        inverse_transpose(F, T);
    }
    multiply(T, 0, local ? axes : IDENTITY, 0, pull);
    for (int i = 0; i < 3; i++)
        for (int j = 0; j < 3; j++) scaled[i][j] = J * pull[i][j];
    transform(b->P + 9 * p, 9, 1, scaled);
    transform(A, 81, 9, scaled);
    transform(A, 81, 1, pull);
    if (local) {
        transform(b->P + 9 * p, 9, 3, basis);
        transform(A, 81, 27, basis);
        transform(A, 81, 3, basis);
    }
    return status;
}

/* Returns why the routine stopped, or NULL. */
const char *let_update(const Batch *b) {
    double *const props = calloc(b->nprops + b->nstatv + 2 * SPARE, sizeof(double));
    if (!props) return "found no memory";
    double *const statev = props + b->nprops + SPARE;
    for (int k = 0; k < SPARE; k++) props[b->nprops + k] = b->padding;
    *message = *let_warning = 0;
    running = 1;
    if (!setjmp(way_out)) {
        for (int64_t p = 0; p < b->points; p++) b->status[p] = update(b, p, props, statev);
        for (int k = b->nstatv + SPARE; k > b->nstatv; k--)
            if (statev[k - 1] != 0)
                let_stop("writes STATEV(%d), but state_variables is %d", k, (int)b->nstatv);
    }
    running = 0;
    free(props);
    return *message ? message : NULL;
}
