/* Prints the messages a second between two ZeroMQ PAIR sockets over loopback TCP, each in a context of its own.
 * Usage: SIZE IS_ECHOED MILLISECONDS STRIDE. With no arguments it prints ZeroMQ's version. */

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>
#include <zmq.h>

enum { LARGE_BYTES = 4096, DEADLINE_SECONDS = 180 };

static size_t size, received_bytes;
static int is_echoed;

static int checked(int result) {
    if (result < 0) {
        fprintf(stderr, "%s\n", zmq_strerror(zmq_errno()));
        exit(1);
    }
    return result;
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

static void *open_socket(void) {
    void *socket = zmq_socket(zmq_ctx_new(), ZMQ_PAIR);
    /* The default of 1,000 messages would queue gigabytes of large ones. */
    int limit = size > LARGE_BYTES ? 4 : 100000;
    checked(zmq_setsockopt(socket, ZMQ_SNDHWM, &limit, sizeof limit));
    checked(zmq_setsockopt(socket, ZMQ_RCVHWM, &limit, sizeof limit));
    return socket;
}

static void *serve(void *socket) {
    zmq_msg_t message;
    zmq_msg_init(&message);
    for (int length = 1; length > 0;) {
        length = checked(zmq_msg_recv(&message, socket, 0));
        received_bytes += (size_t)length;
        if (is_echoed || length == 0) checked(zmq_msg_send(&message, socket, 0));
    }
    return NULL;
}

int main(int count, char **arguments) {
    if (count != 5) return printf("%d.%d.%d\n", ZMQ_VERSION_MAJOR, ZMQ_VERSION_MINOR, ZMQ_VERSION_PATCH) < 0;
    alarm(DEADLINE_SECONDS);
    size = (size_t)atol(arguments[1]);
    is_echoed = atoi(arguments[2]);
    double seconds = atof(arguments[3]) / 1000;
    size_t stride = (size_t)atol(arguments[4]), sent = 0;

    void *server = open_socket(), *client = open_socket();
    char address[256], *data = malloc(size);
    size_t address_size = sizeof address;
    pthread_t thread;
    if (!data) return 1;
    memset(data, 7, size);
    checked(zmq_bind(server, "tcp://127.0.0.1:*"));
    checked(zmq_getsockopt(server, ZMQ_LAST_ENDPOINT, address, &address_size));
    checked(zmq_connect(client, address));
    if (pthread_create(&thread, NULL, serve, server)) exit(1);

    double started = now();
    for (; sent % stride != 0 || now() - started < seconds; sent++) {
        checked(size > LARGE_BYTES ? zmq_send_const(client, data, size, 0) : zmq_send(client, data, size, 0));
        if (is_echoed) checked(zmq_recv(client, data, size, 0));
    }
    checked(zmq_send(client, "", 0, 0));
    checked(zmq_recv(client, NULL, 0, 0));
    seconds = now() - started;
    pthread_join(thread, NULL);
    printf("%f\n", (double)sent / seconds);
    free(data);
    return received_bytes != sent * size;
}
