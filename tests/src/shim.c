/* Preloaded into a daemon under test, to stand for its disk and its wall clock.
 * Files in the folder $SHIM_FOLDER steer it:
 *
 *   stall     while this exists, syncs wait, and say so by creating `stalled`
 *   pass      lets one waiting sync go on, which removes it
 *   fail      while this exists, syncs fail with EIO
 *   syncs     grows by one byte for each sync
 *   synced/   if this exists, it gets a copy of each file as of its last sync, named by inode
 *   leap      its size is the number of hours that are added to the wall clock
 */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static const char *in_folder(char path[PATH_MAX], const char *name) {
    const char *folder = getenv("SHIM_FOLDER");
    snprintf(path, PATH_MAX, "%s/%s", folder ? folder : "/nonexistent", name);
    return path;
}

static int exists(const char *name) {
    char path[PATH_MAX];
    return access(in_folder(path, name), F_OK) == 0;
}

static void append_byte(const char *name) {
    char path[PATH_MAX];
    int file = open(in_folder(path, name), O_WRONLY | O_CREAT | O_APPEND, 0600);
    if (file < 0 || write(file, ".", 1) != 1) abort();
    close(file);
}

static void keep_copy(int file) {
    struct stat status;
    if (!exists("synced") || fstat(file, &status) != 0 || !S_ISREG(status.st_mode)) return;

    char name[64], draft[PATH_MAX], path[PATH_MAX];
    snprintf(name, sizeof name, "synced/%llu.draft", (unsigned long long)status.st_ino);
    int copy = open(in_folder(draft, name), O_WRONLY | O_CREAT | O_TRUNC, 0600);
    for (off_t offset = 0; offset < status.st_size;) {
        if (sendfile(copy, file, &offset, status.st_size - offset) <= 0) abort();
    }
    close(copy);
    snprintf(name, sizeof name, "synced/%llu", (unsigned long long)status.st_ino);
    if (rename(draft, in_folder(path, name)) != 0) abort();
}

int fsync(int file) {
    char path[PATH_MAX];
    if (exists("stall")) append_byte("stalled");
    while (exists("stall") && unlink(in_folder(path, "pass")) != 0) usleep(2000);
    if (exists("fail")) {
        errno = EIO;
        return -1;
    }
    keep_copy(file);
    append_byte("syncs");
    return 0;
}

int fdatasync(int file) {
    return fsync(file);
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    char path[PATH_MAX];
    struct stat leap;
    int outcome = (int)syscall(SYS_clock_gettime, clock, time);
    int saved_errno = errno;
    if (clock == CLOCK_REALTIME && stat(in_folder(path, "leap"), &leap) == 0) time->tv_sec += 3600 * leap.st_size;
    errno = saved_errno;
    return outcome;
}
