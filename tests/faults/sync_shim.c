/* Preloaded into the gateway. While the folder named by SYNC_SHIM_FOLDER holds a file such as
 * "fsync.skip" or "fdatasync.fail", that call does nothing, or fails with EIO. */
#define _GNU_SOURCE
#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

static int is_ordered(const char *call, const char *fault) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/%s.%s", getenv("SYNC_SHIM_FOLDER"), call, fault);
    return access(path, F_OK) == 0;
}

static int intercept(const char *call, long number, int file) {
    if (is_ordered(call, "fail")) {
        errno = EIO;
        return -1;
    }
    return is_ordered(call, "skip") ? 0 : (int)syscall(number, file);
}

int fsync(int file) { return intercept("fsync", SYS_fsync, file); }

int fdatasync(int file) { return intercept("fdatasync", SYS_fdatasync, file); }
