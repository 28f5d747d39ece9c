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
        String[] names = new File("/proc/self/fd").list();
        boolean isOpen = socket != null && socket.isConnected() && !socket.isClosed();
        // The newest is the likeliest, and tends to come last.
        for (int i = names == null || !isOpen ? -1 : names.length - 1; i >= 0; i--) {
            int number = Integer.parseInt(names[i]);
            if (socket.getRemoteSocketAddress().equals(address(C::getpeername, number))
                    && socket.getLocalSocketAddress().equals(address(C::getsockname, number))) {
                return number;
            }
        }
        throw new SssException(isOpen ? SssException.Code.CLOSED : SssException.Code.ARGUMENT, "the socket is not connected");
    }

    private static SocketAddress address(Query query, int socket) {
        byte[] bytes = new byte[128];
        if (query.ask(socket, bytes, new int[] {bytes.length}) != 0) {
            return null;
        }
        int family = ByteBuffer.wrap(bytes).order(ByteOrder.nativeOrder()).getShort();
        byte[] host = family == AF_INET ? Arrays.copyOfRange(bytes, 4, 8) : Arrays.copyOfRange(bytes, 8, 24);
        try {
            int port = ByteBuffer.wrap(bytes).getChar(2);
            return family == AF_INET || family == AF_INET6 ? new InetSocketAddress(InetAddress.getByAddress(host), port) : null;
        } catch (UnknownHostException wrongLength) {
            return null;
        }
    }
}
