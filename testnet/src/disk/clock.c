/* Preloaded into one process, adds to its time of day the milliseconds in the file that LAB_CLOCK_FILE names. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>
#include <dlfcn.h>
#include <unistd.h>

static const volatile int64_t *offset_millis;
static int (*real_clock_gettime)(clockid_t, struct timespec *);

__attribute__((constructor)) static void map_offset(void) {
    const char *path = getenv("LAB_CLOCK_FILE");
    int file = path ? open(path, O_RDONLY | O_CLOEXEC) : -1;
    if (file < 0) return;
    void *mapped = mmap(NULL, sizeof(int64_t), PROT_READ, MAP_SHARED, file, 0);
    if (mapped != MAP_FAILED) offset_millis = mapped;
    close(file);
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    if (!real_clock_gettime) real_clock_gettime = dlsym(RTLD_NEXT, "clock_gettime");
    int failed = real_clock_gettime(clock, time);
    if (failed || !offset_millis || (clock != CLOCK_REALTIME && clock != CLOCK_REALTIME_COARSE)) return failed;
    int64_t millis = *offset_millis;
    /* A borrowed second keeps the nanoseconds positive. */
    int64_t nanos = time->tv_nsec + (millis % 1000 + 1000) * 1000000;
    time->tv_sec += millis / 1000 - 1 + nanos / 1000000000;
    time->tv_nsec = nanos % 1000000000;
    return 0;
}
