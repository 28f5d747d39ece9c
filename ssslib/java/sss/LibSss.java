package sss;

import com.sun.jna.Library;
import com.sun.jna.Native;
import com.sun.jna.Pointer;
import java.util.Map;

/** The calls of sss.h. */
interface LibSss extends Library {
    LibSss C = Native.load("sss", LibSss.class, Map.of(OPTION_STRING_ENCODING, "UTF-8"));

    Pointer SSS_Create(String config);

    int SSS_Free(Pointer sss);

    int SSS_SetTimeout(Pointer sss, double seconds);

    int SSS_SDRegister(Pointer sss, String service, String host, int port, String protocol);

    int SSS_SDRemove(Pointer sss, String service, String host, int port, String protocol);

    Pointer SSS_ServerInit(Pointer sss, int sock);

    Pointer SSS_PeerName(Pointer sss, String handle);

    Pointer SSS_PeerAddress(Pointer sss, String handle);

    Pointer SSS_ClientInit(Pointer sss, String service);

    int SSS_ServerClose(Pointer sss, String handle);

    int SSS_ClientClose(Pointer sss, String handle);

    int SSS_SendMessage(Pointer sss, String handle, String message);

    Pointer SSS_RecvMessage(Pointer sss, String handle);

    void SSS_FreeString(Pointer string);

    String SSS_LastError();

    int SSS_LastErrorCode();
}
