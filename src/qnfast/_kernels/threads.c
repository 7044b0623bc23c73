#include <math.h>
#include <stdlib.h>
#ifdef _WIN32
#include <windows.h>
#else
#include <pthread.h>
#endif

#include "threads.h"

#define MAX_THREADS 16
/* Doubles that a thread must stream to repay its start, which takes some 50 microseconds. */
#define MIN_SHARE 400000.0

typedef struct Share {
    void (*run)(const struct Share *);
    const qn_kernels *kernels;
    qn_sweep job; /* first, last, x1, x2, out1 and out2 serve every kind of pass */
    ptrdiff_t k;
    double *const *rows;
    const double *c1, *c2;
    double a;
} Share;

static void run_sweep(const Share *s) { s->kernels->sweep(&s->job); }

static void run_project(const Share *s)
{
    const qn_sweep *j = &s->job;
    s->kernels->project(j->first, j->last, s->k, s->rows, j->x1, j->x2, j->out1, j->out2);
}

static void run_combine(const Share *s)
{
    const qn_sweep *j = &s->job;
    s->kernels->combine(j->first, j->last, s->k, s->rows, s->c1, j->out1, s->c2, j->out2, s->a,
                        j->x1);
}

#ifdef _WIN32
typedef HANDLE Thread;
static DWORD WINAPI enter(void *share) { ((Share *)share)->run(share); return 0; }
static int start(Thread *t, Share *s) { return !!(*t = CreateThread(0, 0, enter, s, 0, 0)); }
static void join(Thread t) { WaitForSingleObject(t, INFINITE); CloseHandle(t); }
#else
typedef pthread_t Thread;
static void *enter(void *share) { ((Share *)share)->run(share); return NULL; }
static int start(Thread *t, Share *s) { return !pthread_create(t, NULL, enter, s); }
static void join(Thread t) { pthread_join(t, NULL); }
#endif

/* Splits `whole` into shares of equal work. Where `width` is not 0, the outputs are sums of
 * that length: each helper gets its own, and they are added in a fixed order. */
static void share_out(const Share *whole, int threads, double work, ptrdiff_t width)
{
    Share shares[MAX_THREADS];
    Thread handles[MAX_THREADS];
    int started[MAX_THREADS];
    const ptrdiff_t size = whole->job.last;
    const int count = (int)fmin(fmin(threads, MAX_THREADS), work / MIN_SHARE);
    double *sums = count > 1 ? calloc(2 * width * count + 1, sizeof(double)) : NULL;
    if (!sums) {
        whole->run(whole);
        return;
    }
    for (int t = count - 1; t >= 0; t--) {
        double part = (double)t / count;
        qn_sweep *job = &shares[t].job;
        shares[t] = *whole;
        job->first = 8 * (ptrdiff_t)(size / 8 * (job->matrix ? 1 - sqrt(1 - part) : part));
        job->last = t == count - 1 ? size : shares[t + 1].job.first;
        if (t && width)
            job->out1 = sums + 2 * width * t, job->out2 = job->out1 + width;
        started[t] = t && start(&handles[t], &shares[t]);
        if (!started[t])
            whole->run(&shares[t]);
    }
    for (int t = 1; t < count; t++) {
        if (started[t])
            join(handles[t]);
        for (ptrdiff_t i = 0; i < width; i++) {
            whole->job.out1[i] += shares[t].job.out1[i];
            whole->job.out2[i] += shares[t].job.out2[i];
        }
    }
    free(sums);
}

void qn_sweep_shared(const qn_kernels *kernels, int threads, const qn_sweep *job)
{
    Share whole = {run_sweep, kernels, *job, 0, NULL, NULL, NULL, 0};
    share_out(&whole, threads, 0.5 * job->size * job->size, job->x1 ? job->size : 0);
}

void qn_project_shared(const qn_kernels *kernels, int threads, ptrdiff_t size, ptrdiff_t k,
                       double *const *rows, const double *x1, const double *x2, double *out1,
                       double *out2)
{
    qn_sweep job = {.last = size, .x1 = x1, .x2 = x2, .out1 = out1, .out2 = out2};
    Share whole = {run_project, kernels, job, k, rows, NULL, NULL, 0};
    share_out(&whole, threads, (double)size * k, k);
}

void qn_combine_shared(const qn_kernels *kernels, int threads, ptrdiff_t size, ptrdiff_t k,
                       double *const *rows, const double *c1, double *out1, const double *c2,
                       double *out2, double a, const double *x)
{
    qn_sweep job = {.last = size, .x1 = x, .out1 = out1, .out2 = out2};
    Share whole = {run_combine, kernels, job, k, rows, c1, c2, a};
    share_out(&whole, threads, (double)size * k, 0);
}
