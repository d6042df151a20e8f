/* Serve calls to a build of the kernel over standard input and output: the far end of emulated.py.
 *
 * It first sends the address of its arena. A request is a `call` and then the arena's contents, and
 * the reply is the routine's result and then the arena's contents again. */
#include <dlfcn.h>
#include <stdint.h>
#include <stdio.h>

static _Alignas(64) char arena[1 << 28];

typedef struct {
    char name[64];
    int64_t bytes, integers[16];
    double reals[8];
} call;

/* On Linux, integers and pointers fill one sequence of registers and stack slots, and doubles
 * another. A routine ignores those that it does not declare, so this one type calls them all. */
typedef int (*routine)(double, double, double, double, double, double, double, double,
                       int64_t, int64_t, int64_t, int64_t, int64_t, int64_t, int64_t, int64_t,
                       int64_t, int64_t, int64_t, int64_t, int64_t, int64_t, int64_t, int64_t);

static int fail(const char *why) {
    fprintf(stderr, "%s\n", why);
    return 1;
}

int main(int count, char **words) {
    if (count != 2) return fail("usage: driver LIBRARY");
    void *library = dlopen(words[1], RTLD_NOW);
    if (!library) return fail(dlerror());
    int64_t address = (int64_t)arena;
    fwrite(&address, sizeof address, 1, stdout);
    fflush(stdout);
    for (call c; fread(&c, sizeof c, 1, stdin) == 1;) {
        size_t bytes = (size_t)c.bytes;
        if (bytes > sizeof arena) return fail("the call's arrays are too large for the arena");
        if (fread(arena, 1, bytes, stdin) != bytes) return fail("the request is cut short");
        routine named = (routine)dlsym(library, c.name);
        if (!named) return fail(dlerror());
        const int64_t *i = c.integers;
        const double *r = c.reals;
        int64_t result = named(r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7],
                               i[0], i[1], i[2], i[3], i[4], i[5], i[6], i[7],
                               i[8], i[9], i[10], i[11], i[12], i[13], i[14], i[15]);
        fwrite(&result, sizeof result, 1, stdout);
        fwrite(arena, 1, bytes, stdout);
        fflush(stdout);
    }
    return 0;
}
