/* The least that any runner must do: start shells on terminals, type, and read up to each prompt. No matching, no logs.
 *
 *   floor tiny N        N shells, each with one command
 *   floor chatty N      one shell with N commands
 *   floor once COMMAND  one shell with this command
 */
#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

/* No command or output ends in this character. */
#define PROMPT '@'

static void type_and_await_prompt(int master, const char *command) {
    char output[4096];
    ssize_t length;
    if (dprintf(master, "%s\n", command) < 0) err(1, "write");
    do {
        if ((length = read(master, output, sizeof output)) <= 0) err(1, "read");
    } while (output[length - 1] != PROMPT);
}

static void run_shell(const char *command, int times) {
    int master = posix_openpt(O_RDWR | O_NOCTTY | O_CLOEXEC);
    if (master < 0 || unlockpt(master) < 0) err(1, "cannot open a terminal");
    /* With no slave side open, the master would read as ended. */
    int slave = open(ptsname(master), O_RDWR | O_NOCTTY | O_CLOEXEC);
    posix_spawn_file_actions_t actions;
    posix_spawnattr_t attributes;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_addopen(&actions, 0, ptsname(master), O_RDWR, 0);
    posix_spawn_file_actions_adddup2(&actions, 0, 1);
    posix_spawn_file_actions_adddup2(&actions, 0, 2);
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSID);
    pid_t shell;
    char *args[] = {"/bin/sh", NULL}, first_prompt[64];
    if (posix_spawn(&shell, args[0], &actions, &attributes, args, environ) != 0) errx(1, "cannot start the shell");
    close(slave);
    if (read(master, first_prompt, sizeof first_prompt) <= 0) err(1, "read");
    type_and_await_prompt(master, "PS1=@;");
    while (times-- > 0) type_and_await_prompt(master, command);
    close(master);
    waitpid(shell, NULL, 0);
    posix_spawn_file_actions_destroy(&actions);
}

int main(int count, char **args) {
    if (count == 3 && strcmp(args[1], "once") == 0) {
        run_shell(args[2], 1);
    } else if (count == 3 && strcmp(args[1], "chatty") == 0) {
        run_shell("echo out", atoi(args[2]));
    } else if (count == 3 && strcmp(args[1], "tiny") == 0) {
        for (int left = atoi(args[2]); left > 0; left--) run_shell("echo out", 1);
    } else {
        errx(2, "usage: floor tiny N | chatty N | once COMMAND");
    }
}
