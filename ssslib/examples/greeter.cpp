// A component and its client: `greeter serve WIRE` answers until it gets <stop/>, and `greeter ask XML` asks it.
#include <arpa/inet.h>
#include <unistd.h>

#include <iostream>
#include <system_error>

#include <sss.hpp>

// Answers one client until it leaves, and says whether it asked for a stop.
static bool answer(sss::Connection client) {
    std::cout << "serving '" << client.peer_name() << "' at " << client.peer_address() << '\n';
    while (auto request = client.next()) {
        client.send("<hello from=\"c++\">" + *request + "</hello>");
        if (*request == "<stop/>") return true;
    }
    return false;
}

static void serve(sss::Library &library, const std::string &wire) {
    sockaddr_in address{AF_INET, 0, {htonl(INADDR_LOOPBACK)}, {}};
    auto *generic = reinterpret_cast<sockaddr *>(&address);
    socklen_t length = sizeof address;
    int listener = socket(AF_INET, SOCK_STREAM, 0);
    if (bind(listener, generic, length) || listen(listener, 16) || getsockname(listener, generic, &length)) {
        throw std::system_error(errno, std::generic_category());
    }
    library.register_location("greeter", "127.0.0.1", ntohs(address.sin_port), wire);
    bool stop = false;
    while (!stop) {
        int client = accept(listener, nullptr, nullptr);
        try {
            stop = answer(library.accept(client));
        } catch (const sss::Error &error) {
            std::cerr << "greeter: " << error.what() << '\n';
        }
        close(client);
    }
    library.remove_location("greeter", "127.0.0.1", ntohs(address.sin_port), wire);
}

int main(int count, char **arguments) try {
    if (count != 3) throw std::invalid_argument("usage: greeter serve WIRE | greeter ask XML");
    sss::Library library;
    if (arguments[1] == std::string("serve")) {
        serve(library, arguments[2]);
        return 0;
    }
    auto greeter = library.connect("greeter");
    greeter.send(arguments[2]);
    std::cout << greeter.receive() << '\n';
} catch (const std::exception &error) {
    std::cerr << "greeter: " << error.what() << '\n';
    return 1;
}
