// SSSlib for C++17, as a wrapper around sss.h. Destructors release what an object holds, and failures throw sss::Error.
#ifndef SSS_HPP
#define SSS_HPP

#include <chrono>
#include <memory>
#include <optional>
#include <stdexcept>
#include <string>
#include <utility>

#include "sss.h"

namespace sss {

class Error : public std::runtime_error {
public:
    Error(int code, const std::string &message) : std::runtime_error(message), code_(code) {}
    // Returns one of the SSS_ERROR_ numbers.
    int code() const noexcept { return code_; }

private:
    int code_;
};

namespace detail {

using Object = std::shared_ptr<SSS_Object>;

inline void check(bool succeeded) {
    if (!succeeded) throw Error(SSS_LastErrorCode(), SSS_LastError());
}

// Lends a string to a C call. Those take `char *`, but never write to it.
inline char *borrow(const std::string &text) {
    if (text.find('\0') != std::string::npos) throw Error(SSS_ERROR_ARGUMENT, "a string has a NUL byte inside");
    return const_cast<char *>(text.c_str());
}

// Copies and frees a string that a C call returned, or throws if the call failed.
inline std::string take(char *text) {
    check(text != nullptr);
    return std::unique_ptr<char, decltype(&SSS_FreeString)>(text, SSS_FreeString).get();
}

}  // namespace detail

// One connection, of a client or a server. It may outlive its Library.
class Connection {
public:
    Connection(Connection &&) noexcept = default;
    Connection &operator=(Connection other) noexcept {
        std::swap(object_, other.object_);
        std::swap(handle_, other.handle_);
        return *this;
    }
    ~Connection() { close(); }

    void send(const std::string &message) {
        detail::check(SSS_SendMessage(object_.get(), handle_.data(), detail::borrow(message)) == 0);
    }

    std::string receive() { return detail::take(SSS_RecvMessage(object_.get(), handle_.data())); }

    // Like receive, but returns nullopt at the end of the connection.
    std::optional<std::string> next() {
        char *message = SSS_RecvMessage(object_.get(), handle_.data());
        if (!message && SSS_LastErrorCode() == SSS_ERROR_CLOSED) return std::nullopt;
        return detail::take(message);
    }

    // On a server's connection, these describe the client. See SSS_PeerName and SSS_PeerAddress.
    std::string peer_name() { return detail::take(SSS_PeerName(object_.get(), handle_.data())); }
    std::string peer_address() { return detail::take(SSS_PeerAddress(object_.get(), handle_.data())); }

    // Closes the connection, which also ends another thread's receive.
    void close() noexcept {
        if (object_) SSS_ClientClose(object_.get(), handle_.data());
    }

private:
    friend class Library;
    Connection(detail::Object object, char *handle) : object_(std::move(object)), handle_(detail::take(handle)) {}

    detail::Object object_;
    std::string handle_;
};

// A configuration, and the way to open connections. Copies share it.
class Library {
public:
    // With no path, sss.conf is looked for in the usual places.
    explicit Library(const char *config = nullptr) : object_(SSS_Create(config), SSS_Free) {
        detail::check(object_.get() != nullptr);
    }

    // Sets how long each call may wait. The default is 30 seconds, and zero is no limit.
    void set_timeout(std::chrono::duration<double> time) {
        detail::check(SSS_SetTimeout(object_.get(), time.count()) == 0);
    }

    void register_location(const std::string &component, const std::string &host, int port, const std::string &wire) {
        using detail::borrow;
        detail::check(SSS_SDRegister(object_.get(), borrow(component), borrow(host), port, borrow(wire)) == 0);
    }

    void remove_location(const std::string &component, const std::string &host, int port, const std::string &wire) {
        using detail::borrow;
        detail::check(SSS_SDRemove(object_.get(), borrow(component), borrow(host), port, borrow(wire)) == 0);
    }

    Connection connect(const std::string &component) {
        return {object_, SSS_ClientInit(object_.get(), detail::borrow(component))};
    }

    // Does the server's handshake on an accepted socket, which stays yours to close. See SSS_ServerInit.
    Connection accept(int socket) { return {object_, SSS_ServerInit(object_.get(), socket)}; }

private:
    detail::Object object_;
};

}  // namespace sss

#endif  // SSS_HPP
