/*
 * SSSlib: the wires of the SSS communication layer, for C. Build with `pkg-config --cflags --libs sss`.
 *
 * A call that fails returns -1 or NULL, and SSS_LastError says why. Every other int is 0.
 * Every `char *` that is returned is yours, to release with SSS_FreeString. Arguments are never changed or kept.
 * Any thread may make any call at any time. After a fork, the child needs an object of its own.
 */

#ifndef SSS_H
#define SSS_H

/* Generated from ssslib/src by `SSS_WRITE_HEADER=1 cargo test -p ssslib`. */

/**
 * A null pointer, a stale object or handle, or an invalid value.
 */
#define SSS_ERROR_ARGUMENT 1

/**
 * sss.conf, a secret or a certificate cannot be used, or a wire is unknown.
 */
#define SSS_ERROR_CONFIG 2

/**
 * The component has no location.
 */
#define SSS_ERROR_NOT_FOUND 3

/**
 * No location of the component answered.
 */
#define SSS_ERROR_UNREACHABLE 4

/**
 * One side did not accept the other's secret or certificate.
 */
#define SSS_ERROR_AUTHENTICATION 5

/**
 * A daemon answered with an error.
 */
#define SSS_ERROR_REFUSED 6

/**
 * The timeout passed.
 */
#define SSS_ERROR_TIMEOUT 7

/**
 * The connection has ended or broken.
 */
#define SSS_ERROR_CLOSED 8

/**
 * A change was sent to a daemon, and no reply came.
 */
#define SSS_ERROR_OUTCOME_UNKNOWN 9

/**
 * Anything else, such as a peer that breaks the rules of its wire.
 */
#define SSS_ERROR_OTHER 10

/**
 * What an `SSS` points to.
 */
typedef struct SSS_Object SSS_Object;

/**
 * A configuration, and any number of connections as client and as server.
 */
typedef struct SSS_Object *SSS;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

/**
 * Creates an object from the sss.conf at `config`. With NULL, sss.conf is looked for in the usual
 * places.
 */
SSS SSS_Create(const char *config);

/**
 * Frees an object, closes all its connections, and ends the calls that wait on it.
 *
 * Its locations stay registered. NULL is ignored.
 */
int SSS_Free(SSS sss);

/**
 * Sets how long each call may wait. The default is 30 seconds, and 0 is no limit.
 */
int SSS_SetTimeout(SSS sss, double seconds);

/**
 * Registers a location, which stays until it is removed.
 *
 * A `host` of "" stands for a name or address of this machine that the cluster can reach.
 */
int SSS_SDRegister(SSS sss, char *service, char *host, int port, char *protocol);

/**
 * Removes a location. It is no error if there is none.
 */
int SSS_SDRemove(SSS sss, char *service, char *host, int port, char *protocol);

/**
 * Does the server's handshake on an accepted socket, and returns a handle.
 *
 * The wire is the one that this object last registered for the socket's port, or else that of a
 * static location on that port, or else the directory's.
 *
 * The library uses a copy of `sock`, and makes the socket non-blocking. Close your own descriptor
 * whenever you like, and do not read from it.
 */
char *SSS_ServerInit(SSS sss, int sock);

/**
 * Returns the name of the client behind a handle from `SSS_ServerInit`.
 *
 * That is its user on munge, the name in its certificate on ssl, and "" on the other wires.
 */
char *SSS_PeerName(SSS sss, char *handle);

/**
 * Returns the address of the client behind a handle from `SSS_ServerInit`, such as
 * `10.0.0.7:40312` or `[fd00::7]:40312`.
 */
char *SSS_PeerAddress(SSS sss, char *handle);

/**
 * Finds a component by name, connects to it on its wire, and returns a handle.
 */
char *SSS_ClientInit(SSS sss, char *service);

/**
 * Closes a connection. The handle's string is still yours to free.
 */
int SSS_ClientClose(SSS sss, char *handle);

/**
 * The same as `SSS_ClientClose`, for a handle from `SSS_ServerInit`.
 */
int SSS_ServerClose(SSS sss, char *handle);

/**
 * Sends one message. After a timeout or a failed connection, nothing more can be sent on the
 * handle.
 */
int SSS_SendMessage(SSS sss, char *handle, char *message);

/**
 * Waits for one message, and returns it.
 *
 * A timeout loses nothing. The end of the connection is reported as `SSS_ERROR_CLOSED`.
 *
 * On a server, the library itself refuses events from a client that the access rules do not allow
 * to deliver them.
 */
char *SSS_RecvMessage(SSS sss, char *handle);

/**
 * Frees a handle's string or a message, as `free` would. NULL is ignored.
 */
void SSS_FreeString(char *string);

/**
 * Returns the message of this thread's last failed call.
 *
 * The text belongs to the library, and is valid until the thread's next failure.
 */
const char *SSS_LastError(void);

/**
 * Returns the `SSS_ERROR_` number of this thread's last failed call, or 0 if none has failed.
 */
int SSS_LastErrorCode(void);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* SSS_H */
