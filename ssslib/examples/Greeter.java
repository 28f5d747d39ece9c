import java.io.IOException;
import java.net.InetAddress;
import java.net.ServerSocket;
import java.net.Socket;
import sss.CommLib;
import sss.SssException;

/** A component and its client: {@code serve WIRE} answers until it is told to stop, and {@code ask XML} asks it. */
public final class Greeter {
    public static void main(String[] arguments) throws IOException {
        if (arguments.length != 2) {
            throw new IllegalArgumentException("usage: Greeter serve WIRE | Greeter ask XML");
        }
        try (CommLib library = new CommLib()) {
            if (arguments[0].equals("serve")) {
                serve(library, arguments[1]);
                return;
            }
            String handle = library.ClientInit("greeter");
            library.SendMessage(handle, arguments[1]);
            System.out.println(library.RecvMessage(handle));
            library.ClientClose(handle);
        }
    }

    private static void serve(CommLib library, String wire) throws IOException {
        try (ServerSocket listener = new ServerSocket(0, 16, InetAddress.getByName("127.0.0.1"))) {
            library.SDRegister("greeter", "127.0.0.1", listener.getLocalPort(), wire);
            boolean stop = false;
            while (!stop) {
                try (Socket client = listener.accept()) {
                    answerUntilStop(library, library.ServerInit(client));
                    stop = true;
                } catch (SssException error) {
                    if (error.code() != SssException.Code.CLOSED) {
                        System.err.println("greeter: " + error.getMessage());
                    }
                }
            }
            library.SDRemove("greeter", "127.0.0.1", listener.getLocalPort(), wire);
        }
    }

    private static void answerUntilStop(CommLib library, String handle) throws SssException {
        try {
            System.out.printf("serving '%s' at %s%n", library.PeerName(handle), library.PeerAddress(handle));
            String request = "";
            while (!request.equals("<stop/>")) {
                request = library.RecvMessage(handle);
                library.SendMessage(handle, "<hello from=\"java\">" + request + "</hello>");
            }
        } finally {
            library.ServerClose(handle);
        }
    }
}
