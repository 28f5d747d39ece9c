/* A component and its client: `greeter serve WIRE` answers until it gets <stop/>, and `greeter ask XML` asks it. */
#include <arpa/inet.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include <sss.h>

static int fail(void) {
    fprintf(stderr, "greeter: %s\n", SSS_LastError());
    return 1;
}

/* Answers one client until it leaves, and says whether it asked for a stop. */
static int answer(SSS sss, char *handle) {
    char *name = SSS_PeerName(sss, handle);
    char *address = SSS_PeerAddress(sss, handle);
    if (name && address) printf("serving '%s' at %s\n", name, address);
    SSS_FreeString(name);
    SSS_FreeString(address);

    int stop = 0;
    while (!stop) {
        char *request = SSS_RecvMessage(sss, handle);
        if (!request) break;
        char reply[1024];
        int fits = snprintf(reply, sizeof reply, "<hello from=\"c\">%s</hello>", request) < (int)sizeof reply;
        stop = strcmp(request, "<stop/>") == 0;
        SSS_SendMessage(sss, handle, fits ? reply : "<error type=\"too-large\" msg=\"be brief\"/>");
        SSS_FreeString(request);
    }
    SSS_ServerClose(sss, handle);
    return stop;
}

static int serve(SSS sss, char *wire) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    socklen_t length = sizeof address;
    int listener = socket(AF_INET, SOCK_STREAM, 0);
    if (bind(listener, (struct sockaddr *)&address, length) || listen(listener, 16) ||
        getsockname(listener, (struct sockaddr *)&address, &length)) {
        perror("greeter");
        return 1;
    }
    int port = ntohs(address.sin_port);
    if (SSS_SDRegister(sss, "greeter", "127.0.0.1", port, wire) != 0) return fail();

    int stop = 0;
    while (!stop) {
        int client = accept(listener, NULL, NULL);
        char *handle = SSS_ServerInit(sss, client);
        close(client);
        if (handle) stop = answer(sss, handle);
        else fail();
        SSS_FreeString(handle);
    }
    close(listener);
    if (SSS_SDRemove(sss, "greeter", "127.0.0.1", port, wire) != 0) return fail();
    return 0;
}

static int ask(SSS sss, char *request) {
    char *handle = SSS_ClientInit(sss, "greeter");
    if (!handle) return fail();
    char *reply = NULL;
    if (SSS_SendMessage(sss, handle, request) == 0) reply = SSS_RecvMessage(sss, handle);
    int status = reply ? puts(reply) < 0 : fail();
    SSS_FreeString(reply);
    SSS_ClientClose(sss, handle);
    SSS_FreeString(handle);
    return status;
}

int main(int count, char **arguments) {
    if (count != 3) {
        fputs("usage: greeter serve WIRE | greeter ask XML\n", stderr);
        return 2;
    }
    SSS sss = SSS_Create(NULL);
    if (!sss) return fail();
    int status = strcmp(arguments[1], "serve") == 0 ? serve(sss, arguments[2]) : ask(sss, arguments[2]);
    SSS_Free(sss);
    return status;
}
