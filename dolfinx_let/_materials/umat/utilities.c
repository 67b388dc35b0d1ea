/* The utilities that Abaqus gives to a UMAT, under the names that Fortran compilers give them. */

#include <math.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "runtime.h"

char let_warning[1024];

void let_diagonalize(Matrix T, Matrix axes) {
    memcpy(axes, (Matrix){{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}, sizeof(Matrix));
    double small = 1e-17 * (fabs(T[0][0]) + fabs(T[1][1]) + fabs(T[2][2]));
    for (int turn = 0, idle = 0; turn < 60 && idle < 3; turn++) {
        int r = turn % 3, p = (r + 1) % 3, q = (r + 2) % 3;
        double off = T[p][q], half = (T[q][q] - T[p][p]) / 2;
        idle = fabs(off) > small ? 0 : idle + 1;
        if (idle) continue;
        double t = off / (half + copysign(sqrt(half * half + off * off), half));
        double c = 1 / sqrt(1 + t * t), s = t * c, rp = T[r][p], rq = T[r][q];
        T[p][p] -= t * off;
        T[q][q] += t * off;
        T[p][q] = T[q][p] = 0;
        T[r][p] = T[p][r] = c * rp - s * rq;
        T[r][q] = T[q][r] = s * rp + c * rq;
        for (int k = 0; k < 3; k++) {
            double first = axes[p][k], second = axes[q][k];
            axes[p][k] = c * first - s * second;
            axes[q][k] = s * first + c * second;
        }
    }
}

/* Fills in the components that a tensor with NDI direct and NSHR shear components lacks. */
static void widen(const double *s, int ndi, int nshr, double *v) {
    for (int a = 0; a < 3; a++) {
        v[a] = a < ndi ? s[a] : 0;
        v[3 + a] = a < nshr ? s[ndi + a] : 0;
    }
}

void rotsig_(const double *s, const Matrix r, double *out, int *lstr, int *ndi, int *nshr) {
    double v[6];
    Matrix R;
    for (int i = 0; i < 3; i++)
        for (int j = 0; j < 3; j++) R[i][j] = r[j][i];
    widen(s, *ndi, *nshr, v);
    rotate(R, *lstr, v);
    for (int a = 0; a < *ndi + *nshr; a++) out[a] = v[a < *ndi ? a : 3 + a - *ndi];
}

/* The principal values descend. AN(K, :) is the direction of PS(K). */
void sprind_(const double *s, double *ps, Matrix an, int *lstr, int *ndi, int *nshr) {
    double v[6];
    Matrix T, axes;
    widen(s, *ndi, *nshr, v);
    unpack(v, *lstr, T);
    let_diagonalize(T, axes);
    for (int k = 0; k < 3; k++) {
        int rank = 0;
        for (int j = 0; j < 3; j++) rank += T[j][j] > T[k][k] || (T[j][j] == T[k][k] && j < k);
        ps[rank] = T[k][k];
        for (int i = 0; i < 3; i++) an[i][rank] = axes[k][i];
    }
}

void sprinc_(const double *s, double *ps, int *lstr, int *ndi, int *nshr) {
    Matrix an;
    sprind_(s, ps, an, lstr, ndi, nshr);
}

void sinv_(const double *s, double *mean, double *mises, int *ndi, int *nshr) {
    double v[6], square = 0;
    widen(s, *ndi, *nshr, v);
    *mean = (v[0] + v[1] + v[2]) / 3;
    for (int a = 0; a < 3; a++) square += pow(v[a] - *mean, 2) + 2 * pow(v[3 + a], 2);
    *mises = sqrt(1.5 * square);
}

void xit_(void) { let_stop("called XIT%s%s", *let_warning ? " after: " : "", let_warning); }

void stdb_abqerr_(int *lop, const char *text, const int *integers, const double *reals,
                  const char *words, size_t length) {
    char line[sizeof let_warning];
    size_t used = 0;
    for (size_t k = 0; k < length && used < sizeof line - 40; k++) {
        char code = text[k] == '%' && k + 1 < length ? text[k + 1] & ~32 : 0;
        if (code == 'I') used += sprintf(line + used, "%d", *integers++);
        else if (code == 'R') used += sprintf(line + used, "%g", *reals++);
        else if (code == 'S') used += sprintf(line + used, "%.8s", words), words += 8;
        else line[used++] = text[k];
        k += code == 'I' || code == 'R' || code == 'S';
    }
    while (used && line[used - 1] == ' ') used--;
    line[used] = 0;
    if (*lop <= -3) let_stop("stopped with: %s", line);
    if (*lop < 0) strcpy(let_warning, line);
}

static void give_text(const char *text, char *out, int *used, size_t length) {
    *used = strlen(text) < length ? strlen(text) : length;
    memset(out, ' ', length);
    memcpy(out, text, *used);
}

void getoutdir_(char *out, int *used, size_t length) {
    char folder[4096];
    give_text(getcwd(folder, sizeof folder) ? folder : ".", out, used, length);
}

void getjobname_(char *out, int *used, size_t length) { give_text("job", out, used, length); }

/* A source is linked with --wrap for each of these, which would end the process. */

void __wrap__gfortran_stop_string(const char *text, size_t length) {
    let_stop("reached STOP %.*s", (int)length, text ? text : "");
}

void __wrap__gfortran_error_stop_string(const char *text, size_t length) {
    __wrap__gfortran_stop_string(text, length);
}

void __wrap__gfortran_stop_numeric(int code) { let_stop("reached STOP %d", code); }

void __wrap__gfortran_error_stop_numeric(int code) { __wrap__gfortran_stop_numeric(code); }

void __wrap__gfortran_exit_i4(void) { let_stop("called EXIT"); }

void __wrap__gfortran_runtime_error_at(const char *where, const char *format, ...) {
    char line[512];
    va_list values;
    va_start(values, format);
    vsnprintf(line, sizeof line, format, values);
    va_end(values);
    let_stop("failed. %s: %s", where, line);
}
