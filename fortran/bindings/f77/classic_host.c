/* What the classic library needs of the system: storage for each thread, and a way to run the dynowrap command. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <limits.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

extern char **environ;

/* It starts as zeros. classic_calls.f90 lays its `thread_t` over it. */
void *dynowrap_thread_storage(void)
{
    static _Thread_local double storage[64];
    return storage;
}

/* $DYNOWRAP, or else the command that was installed with this library, or else the one on the PATH. */
static const char *find_command(char path[PATH_MAX])
{
    /* From the build folder of an editable install, and from PREFIX/lib/pythonX.Y/site-packages/dynowrap. */
    static const char *const routes[] = {"bin/dynowrap", "../../../../bin/dynowrap"};
    const char *named = getenv("DYNOWRAP");
    if (named && *named) return named;
    Dl_info library;
    const char *slash = dladdr(routes, &library) ? strrchr(library.dli_fname, '/') : NULL;
    for (size_t k = 0; slash && k < sizeof routes / sizeof *routes; k++) {
        int length = snprintf(path, PATH_MAX, "%.*s/%s", (int)(slash - library.dli_fname), library.dli_fname, routes[k]);
        if (length < PATH_MAX && access(path, X_OK) == 0) return path;
    }
    return "dynowrap";
}

static int run_on(FILE *input, const char *program)
{
    char path[PATH_MAX];
    char *arguments[] = {(char *)find_command(path), (char *)program, "-", NULL};
    posix_spawn_file_actions_t actions;
    pid_t child;
    int status;
    if (posix_spawn_file_actions_init(&actions)) return -1;
    int error = posix_spawn_file_actions_adddup2(&actions, fileno(input), STDIN_FILENO);
    if (!error) error = posix_spawnp(&child, arguments[0], &actions, NULL, arguments, environ);
    posix_spawn_file_actions_destroy(&actions);
    if (error) return -1;
    while (waitpid(child, &status, 0) < 0)
        if (errno != EINTR) return -1;
    return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

/* Runs `dynowrap PROGRAM -` on the deck. Returns its exit status as a shell reports it, or -1 if it did not run. */
int dynowrap_run_deck(const char *program, const char *deck, int length)
{
    FILE *input = tmpfile();
    if (!input) return -1;
    int written = fwrite(deck, 1, length, input) == (size_t)length && fseek(input, 0, SEEK_SET) == 0;
    int status = written ? run_on(input, program) : -1;
    fclose(input);
    return status;
}
