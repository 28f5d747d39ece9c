package sss;

import com.sun.jna.Library;
import com.sun.jna.Native;
import java.io.File;
import java.net.InetAddress;
import java.net.InetSocketAddress;
import java.net.Socket;
import java.net.SocketAddress;
import java.net.UnknownHostException;
import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.util.Arrays;

/** Finds a socket's descriptor by its two addresses. Java hides it, and reflection would need a flag on the JVM. */
final class Descriptors {
    private static final int AF_INET = 2;
    private static final int AF_INET6 = 10;
    private static final String NOT_CONNECTED = "the socket is not connected";
    private static final LibC C = Native.load("c", LibC.class);

    private interface LibC extends Library {
        int getsockname(int socket, byte[] address, int[] length);

        int getpeername(int socket, byte[] address, int[] length);
    }

    private interface Query {
        int ask(int socket, byte[] address, int[] length);
    }

    private Descriptors() {}

    static int of(Socket socket) throws SssException {
        if (socket == null || !socket.isConnected() || socket.isClosed()) {
            throw new SssException(SssException.Code.ARGUMENT, NOT_CONNECTED);
        }
        String[] names = new File("/proc/self/fd").list();
        int count = names == null ? 0 : names.length;
        // The newest descriptor is the likeliest, and tends to come last.
        for (int i = count - 1; i >= 0; i--) {
            int number = Integer.parseInt(names[i]);
            if (socket.getRemoteSocketAddress().equals(address(C::getpeername, number))
                    && socket.getLocalSocketAddress().equals(address(C::getsockname, number))) {
                return number;
            }
        }
        throw new SssException(SssException.Code.CLOSED, NOT_CONNECTED);
    }

    private static SocketAddress address(Query query, int socket) {
        byte[] bytes = new byte[128];
        if (query.ask(socket, bytes, new int[] {bytes.length}) != 0) {
            return null;
        }
        int family = ByteBuffer.wrap(bytes).order(ByteOrder.nativeOrder()).getShort();
        if (family != AF_INET && family != AF_INET6) {
            return null;
        }
        // The offsets are those of sockaddr_in and sockaddr_in6.
        byte[] host = family == AF_INET ? Arrays.copyOfRange(bytes, 4, 8) : Arrays.copyOfRange(bytes, 8, 24);
        try {
            int port = ByteBuffer.wrap(bytes).getChar(2);
            return new InetSocketAddress(InetAddress.getByAddress(host), port);
        } catch (UnknownHostException wrongLength) {
            return null;
        }
    }
}
