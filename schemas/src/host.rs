//! Checking that text which someone typed names exactly one host.

use std::net::Ipv6Addr;

use crate::{Quoted, Refusal};

/// Refuses text that is not one host name or address, such as a URL, a host with a port, or a list
/// of hosts.
///
/// Use this on a host that someone has typed. The directory itself is more lenient, since it cannot
/// know what a third-party wire calls a host.
pub fn check_single_host(text: &str) -> Result<(), Refusal> {
    if is_ipv6_address(text) {
        return Ok(());
    }
    let problem = if text.trim().is_empty() {
        "is empty; give a name or an address"
    } else if text.contains("://") {
        "is a URL; give only its name or address"
    } else if text.contains(':') {
        "has a port, or is no IPv6 address; give only the name or address"
    } else if text.contains(['[', ']', ',', '!', '&', '^']) || text.contains(char::is_whitespace) {
        "is a list; give one name or address"
    } else if !text.chars().all(is_name_char) {
        "is not a name or an address"
    } else {
        return Ok(());
    };
    Err(Refusal::invalid(format!(
        "the host {} {problem}",
        Quoted(text)
    )))
}

/// Whether `text` is an IPv6 address. It may have brackets and a zone, as in `[fe80::1%eth0]`.
pub(crate) fn is_ipv6_address(text: &str) -> bool {
    let bare = text
        .strip_prefix('[')
        .and_then(|rest| rest.strip_suffix(']'));
    let bare = bare.unwrap_or(text);
    let (address, zone) = bare.split_once('%').unwrap_or((bare, ""));
    address.parse::<Ipv6Addr>().is_ok() && zone.chars().all(is_name_char)
}

pub(crate) fn is_name_char(c: char) -> bool {
    c.is_alphanumeric() || matches!(c, '-' | '_' | '.')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_mistake_is_named() {
        for host in [
            "node1",
            "N_1.example.",
            "10.0.0.1",
            "::1",
            "[::1]",
            "fe80::1%eth0",
        ] {
            assert_eq!(check_single_host(host), Ok(()), "{host}");
        }
        for (text, cause) in [
            ("", "empty"),
            ("http://node1", "URL"),
            ("node1:9100", "port"),
            ("[::1]:80", "port"),
            ("node[1-2]", "list"),
            ("a,b", "list"),
            ("a b", "list"),
            ("10.0.0.1/24", "not a name"),
            ("root@node1", "not a name"),
        ] {
            let refusal = check_single_host(text).unwrap_err();
            assert!(refusal.message().contains(cause), "{refusal}");
        }
    }
}
