/* The C library against real daemons, which SSS_CONF leads to. The argument is the wire to serve on. */
#include <arpa/inet.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <sss.h>

#define CHECK(condition) ((condition) ? (void)0 : fail_test(__LINE__, #condition))
#define FAILS(failed, code, word) CHECK((failed) && SSS_LastErrorCode() == (code) && strstr(SSS_LastError(), (word)))

enum { THREADS = 8, LARGE = 4 << 20 };

static SSS sss;
static int listener;

static void fail_test(int line, const char *condition) {
    fprintf(stderr, "line %d: %s; the last error is %d, %s\n", line, condition, SSS_LastErrorCode(), SSS_LastError());
    exit(1);
}

static pthread_t start_thread(void *(*work)(void *), void *argument) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, work, argument) == 0);
    return thread;
}

static void *join_thread(pthread_t thread) {
    void *result;
    CHECK(pthread_join(thread, &result) == 0);
    return result;
}

static void *accept_one(void *unused) {
    (void)unused;
    int socket = accept(listener, NULL, NULL);
    char *handle = SSS_ServerInit(sss, socket);
    CHECK(handle && close(socket) == 0);
    return handle;
}

static void open_pair(SSS owner, char **client, char **server) {
    pthread_t accepting = start_thread(accept_one, NULL);
    CHECK((*client = SSS_ClientInit(owner, "pair")));
    *server = join_thread(accepting);
}

static void close_pair(char *client, char *server) {
    SSS_ClientClose(sss, client);
    SSS_ServerClose(sss, server);
    SSS_FreeString(client);
    free(server);
}

static void expect(char *handle, const char *expected) {
    char *message = SSS_RecvMessage(sss, handle);
    CHECK(message && strcmp(message, expected) == 0);
    SSS_FreeString(message);
}

static void *echo(void *handle) {
    char *message;
    while ((message = SSS_RecvMessage(sss, handle))) {
        CHECK(SSS_SendMessage(sss, handle, message) == 0);
        SSS_FreeString(message);
    }
    /* If its own handle was closed before it began to wait, that is stale. */
    CHECK(SSS_LastErrorCode() == SSS_ERROR_CLOSED || SSS_LastErrorCode() == SSS_ERROR_ARGUMENT);
    return NULL;
}

static char *large_message(void) {
    char *message = calloc(LARGE + 1, 1);
    CHECK(message);
    return memset(message, 'x', LARGE);
}

static void *converse(void *handle) {
    char own[64];
    char *large = large_message();
    for (int round = 0; round < 50; round++) {
        snprintf(own, sizeof own, "é %s %d\n", (char *)handle, round);
        char *message = round == 7 ? large : round == 8 ? "" : own;
        CHECK(SSS_SendMessage(sss, handle, message) == 0);
        expect(handle, message);
    }
    free(large);
    CHECK(SSS_LastErrorCode() == 0 && SSS_ClientClose(sss, handle) == 0);
    return NULL;
}

static void one_object_is_client_and_server_on_many_threads(void) {
    char *clients[THREADS], *servers[THREADS];
    pthread_t threads[2 * THREADS];
    for (int i = 0; i < THREADS; i++) {
        open_pair(sss, &clients[i], &servers[i]);
        threads[2 * i] = start_thread(echo, servers[i]);
        threads[2 * i + 1] = start_thread(converse, clients[i]);
    }
    for (int i = 0; i < 2 * THREADS; i++) join_thread(threads[i]);
    for (int i = 0; i < THREADS; i++) close_pair(clients[i], servers[i]);
}

static void wrong_arguments_are_errors(void) {
    char *client, *server;
    SSS freed = SSS_Create(NULL);
    open_pair(freed, &client, &server);
    FAILS(!SSS_RecvMessage(sss, client), SSS_ERROR_ARGUMENT, client);
    CHECK(SSS_Free(freed) == 0 && SSS_Free(NULL) == 0);
    FAILS(SSS_Free(freed) == -1, SSS_ERROR_ARGUMENT, "freed");
    FAILS(!SSS_RecvMessage(freed, client), SSS_ERROR_ARGUMENT, "freed");
    FAILS(!SSS_ClientInit(NULL, "pair"), SSS_ERROR_ARGUMENT, "null");
    FAILS(!SSS_ClientInit(sss, NULL), SSS_ERROR_ARGUMENT, "service is null");
    FAILS(!SSS_ClientInit(sss, "\xff"), SSS_ERROR_ARGUMENT, "UTF-8");
    FAILS(!SSS_ClientInit(sss, "nobody"), SSS_ERROR_NOT_FOUND, "nobody");
    FAILS(SSS_SendMessage(sss, server, NULL) == -1, SSS_ERROR_ARGUMENT, "message is null");
    FAILS(SSS_ServerClose(sss, NULL) == -1, SSS_ERROR_ARGUMENT, "handle is null");
    CHECK(SSS_ServerClose(sss, server) == 0);
    FAILS(SSS_SendMessage(sss, server, "") == -1, SSS_ERROR_ARGUMENT, "closed");
    FAILS(SSS_SDRegister(sss, "c", NULL, 1, "basic") == -1, SSS_ERROR_ARGUMENT, "host is null");
    FAILS(SSS_SDRegister(sss, "c", "h", 65537, "basic") == -1, SSS_ERROR_ARGUMENT, "65537");
    FAILS(SSS_SDRemove(sss, "*", "*", 1, "*") == -1, SSS_ERROR_ARGUMENT, "*");
    FAILS(SSS_SetTimeout(sss, -1) == -1, SSS_ERROR_ARGUMENT, "timeout");
    FAILS(!SSS_Create("missing.conf"), SSS_ERROR_CONFIG, "missing.conf");
    int not_accepted[] = {-1, 999, STDERR_FILENO, listener};
    for (int i = 0; i < 4; i++) {
        FAILS(!SSS_ServerInit(sss, not_accepted[i]), SSS_ERROR_ARGUMENT, "accepted TCP socket");
    }
    SSS_FreeString(NULL);
    close_pair(client, server);
}

static void *expect_reply(void *handle) {
    expect(handle, "reply");
    return NULL;
}

static void a_wait_loses_nothing_and_holds_up_no_send_or_close(void) {
    char *client, *server;
    open_pair(sss, &client, &server);
    CHECK(SSS_SetTimeout(sss, 0.05) == 0);
    FAILS(!SSS_RecvMessage(sss, server), SSS_ERROR_TIMEOUT, "50ms");
    CHECK(SSS_SetTimeout(sss, 0) == 0);
    pthread_t waiting = start_thread(expect_reply, client);
    pthread_t echoing = start_thread(echo, server);
    /* A round trip to the directory lets those two begin to wait. */
    CHECK(!SSS_ClientInit(sss, "nobody"));
    CHECK(SSS_SendMessage(sss, client, "reply") == 0);
    join_thread(waiting);
    CHECK(SSS_ServerClose(sss, server) == 0);
    join_thread(echoing);
    FAILS(!SSS_RecvMessage(sss, client), SSS_ERROR_CLOSED, "closed");
    close_pair(client, server);
}

/* SIGPIPE still has its default action here. */
static void a_dead_peer_is_an_error(void) {
    char *client, *server;
    char *large = large_message();
    SSS dying = SSS_Create(NULL);
    open_pair(dying, &client, &server);
    CHECK(SSS_SendMessage(dying, client, "last words") == 0);
    expect(server, "last words");
    SSS_Free(dying);
    while (SSS_SendMessage(sss, server, large) == 0) continue;
    CHECK(SSS_LastErrorCode() == SSS_ERROR_CLOSED);
    FAILS(SSS_SendMessage(sss, server, "more") == -1, SSS_ERROR_CLOSED, "ended");
    free(large);
    close_pair(client, server);
}

int main(int count, char **arguments) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    socklen_t length = sizeof address;
    listener = socket(AF_INET, SOCK_STREAM, 0);
    CHECK(count == 2 && bind(listener, (struct sockaddr *)&address, length) == 0 && listen(listener, 16) == 0);
    CHECK(getsockname(listener, (struct sockaddr *)&address, &length) == 0);
    sss = SSS_Create(NULL);
    CHECK(sss);
    CHECK(SSS_SDRegister(sss, "pair", "127.0.0.1", ntohs(address.sin_port), arguments[1]) == 0);

    one_object_is_client_and_server_on_many_threads();
    wrong_arguments_are_errors();
    a_wait_loses_nothing_and_holds_up_no_send_or_close();
    a_dead_peer_is_an_error();

    CHECK(SSS_SDRemove(sss, "pair", "127.0.0.1", ntohs(address.sin_port), arguments[1]) == 0);
    FAILS(!SSS_ClientInit(sss, "pair"), SSS_ERROR_NOT_FOUND, "pair");
    return SSS_Free(sss);
}
