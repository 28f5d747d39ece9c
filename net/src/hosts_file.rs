//! Reading `/etc/hosts` directly, for when the system's resolver is busy with slow name servers.

use std::net::{IpAddr, SocketAddr};

const PATH: &str = "/etc/hosts";

/// Returns the addresses that the file lists for `host`, with port 0. An unreadable file lists
/// none.
pub(crate) async fn addresses_of(host: &str) -> Vec<SocketAddr> {
    // Callers read one at a time, or a burst of them would use up the runtime's blocking threads.
    static READING: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
    let _guard = READING.lock().await;
    let host = host.to_owned();
    let read = move || {
        let bytes = std::fs::read(PATH).unwrap_or_default();
        find(&String::from_utf8_lossy(&bytes), &host)
    };
    tokio::task::spawn_blocking(read).await.unwrap_or_default()
}

fn find(text: &str, host: &str) -> Vec<SocketAddr> {
    let address_in = |line: &str| {
        let mut words = line.split('#').next()?.split_ascii_whitespace();
        let address = words.next()?;
        words.find(|name| name.eq_ignore_ascii_case(host))?;
        Some((address.parse::<IpAddr>().ok()?, 0).into())
    };
    text.lines().filter_map(address_in).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn aliases_count_and_comments_do_not() {
        let text = "# 10.0.0.9 n1\n10.0.0.1\tn1.example N1\n10.0.0.2 n10 # n1\n::2 n1\n";
        let found: Vec<_> = super::find(text, "n1")
            .iter()
            .map(|at| at.ip().to_string())
            .collect();
        assert_eq!(found, ["10.0.0.1", "::2"]);
    }
}
