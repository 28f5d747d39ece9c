package sss;

import static sss.LibSss.C;

import com.sun.jna.Pointer;
import java.net.Socket;
import java.nio.file.Path;
import java.time.Duration;

/** SSSlib for Java. The methods are the calls of sss.h, and any thread may use them at any time. */
public final class CommLib implements AutoCloseable {
    private final Pointer sss;

    /** Uses the sss.conf in the usual places. */
    public CommLib() throws SssException {
        this(null);
    }

    /** Uses this sss.conf. */
    public CommLib(Path config) throws SssException {
        sss = C.SSS_Create(config == null ? null : config.toString());
        check(sss != null);
    }

    /** Sets how long each call may wait. The default is 30 seconds, and zero is no limit. */
    public void SetTimeout(Duration time) throws SssException {
        check(C.SSS_SetTimeout(sss, time.getSeconds() + time.getNano() / 1e9) == 0);
    }

    /** Registers a location, which stays until it is removed. */
    public void SDRegister(String component, String host, int port, String protocol) throws SssException {
        check(C.SSS_SDRegister(sss, withoutNul(component), withoutNul(host), port, withoutNul(protocol)) == 0);
    }

    /** Removes a location. */
    public void SDRemove(String component, String host, int port, String protocol) throws SssException {
        check(C.SSS_SDRemove(sss, withoutNul(component), withoutNul(host), port, withoutNul(protocol)) == 0);
    }

    /** Does the server's handshake on an accepted socket, and returns a handle. Close the socket after the handle. */
    public String ServerInit(Socket socket) throws SssException {
        return takeString(C.SSS_ServerInit(sss, Descriptors.of(socket)));
    }

    /** For a handle from {@link #ServerInit}, the client's user or certificate name, or else "". */
    public String PeerName(String handle) throws SssException {
        return takeString(C.SSS_PeerName(sss, withoutNul(handle)));
    }

    /** For a handle from {@link #ServerInit}, the client's address and port. */
    public String PeerAddress(String handle) throws SssException {
        return takeString(C.SSS_PeerAddress(sss, withoutNul(handle)));
    }

    /** Finds a component by name, connects to it, and returns a handle. */
    public String ClientInit(String component) throws SssException {
        return takeString(C.SSS_ClientInit(sss, withoutNul(component)));
    }

    /** Closes a handle from {@link #ServerInit}. */
    public void ServerClose(String handle) throws SssException {
        check(C.SSS_ServerClose(sss, withoutNul(handle)) == 0);
    }

    /** Closes a handle from {@link #ClientInit}. */
    public void ClientClose(String handle) throws SssException {
        check(C.SSS_ClientClose(sss, withoutNul(handle)) == 0);
    }

    /** Sends one message. */
    public void SendMessage(String handle, String message) throws SssException {
        check(C.SSS_SendMessage(sss, withoutNul(handle), withoutNul(message)) == 0);
    }

    /** Waits for one message. A timeout loses nothing. */
    public String RecvMessage(String handle) throws SssException {
        return takeString(C.SSS_RecvMessage(sss, withoutNul(handle)));
    }

    /** Closes all its connections, and ends the calls that wait on it. */
    @Override
    public void close() {
        C.SSS_Free(sss);
    }

    private static void check(boolean succeeded) throws SssException {
        if (!succeeded) {
            throw SssException.last();
        }
    }

    /** C would take a NUL for the end of the text. */
    private static String withoutNul(String text) throws SssException {
        if (text != null && text.indexOf(0) >= 0) {
            throw new SssException(SssException.Code.ARGUMENT, "a string has a NUL character inside");
        }
        return text;
    }

    private static String takeString(Pointer string) throws SssException {
        check(string != null);
        try {
            return string.getString(0, "UTF-8");
        } finally {
            C.SSS_FreeString(string);
        }
    }
}
