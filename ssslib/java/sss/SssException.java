package sss;

import java.io.IOException;

/** Why a call failed. */
public final class SssException extends IOException {
    private static final long serialVersionUID = 1;

    /** The {@code SSS_ERROR_} numbers of sss.h, in their order. */
    public enum Code {
        ARGUMENT, CONFIG, NOT_FOUND, UNREACHABLE, AUTHENTICATION, REFUSED, TIMEOUT, CLOSED, OUTCOME_UNKNOWN, OTHER
    }

    private final Code code;

    SssException(Code code, String message) {
        super(message);
        this.code = code;
    }

    /** This thread's last failure in the C library. */
    static SssException last() {
        int number = LibSss.C.SSS_LastErrorCode();
        Code code = number >= 1 && number <= Code.values().length ? Code.values()[number - 1] : Code.OTHER;
        return new SssException(code, LibSss.C.SSS_LastError());
    }

    /** What kind of thing went wrong. */
    public Code code() {
        return code;
    }
}
