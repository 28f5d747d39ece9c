//! Sharing out the open files that a daemon may have, so that no kind of peer can use up another's.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::Options;

/// These are set aside for the store, the listeners, the runtime, and the daemon's own requests.
const RESERVED: usize = 40;
const MAX_ADMIN: usize = 128;
const MAX_FORWARDING: usize = 256;

/// How many connections of each kind may be open at once.
#[derive(Clone, Copy, Debug)]
pub(crate) struct DescriptorBudget {
    pub(crate) admin: usize,
    /// From a follower to its leader.
    pub(crate) forwarding: usize,
    /// Those that the daemon opens for its own work.
    pub(crate) outgoing: usize,
    pub(crate) clients: usize,
}

impl DescriptorBudget {
    /// The admin port and forwarding get theirs first, and `outgoing_percent` is of the rest.
    pub(crate) fn divide(options: &Options, outgoing_percent: usize) -> Self {
        let limit = options.descriptors.unwrap_or_else(descriptor_limit);
        let free = limit.saturating_sub(RESERVED);
        let small_share = |is_used: bool, max: usize| {
            if is_used {
                (free / 16).clamp(1, max)
            } else {
                0
            }
        };
        let admin = small_share(options.admin.is_some(), MAX_ADMIN);
        let forwarding = small_share(!options.etcd.is_empty(), MAX_FORWARDING);
        let rest = free.saturating_sub(admin + forwarding);
        let outgoing = rest.saturating_mul(outgoing_percent) / 100;
        Self {
            admin,
            forwarding,
            outgoing,
            clients: rest - outgoing,
        }
    }
}

/// Takes as many open files as the system allows, since each connection needs one.
pub fn raise_descriptor_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let limit = Rlimit {
        current: maximum,
        maximum,
    };
    if let Err(error) = setrlimit(Resource::Nofile, limit) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
}

/// How many files the process may have open.
pub fn descriptor_limit() -> usize {
    let limit = getrlimit(Resource::Nofile).current;
    limit.map_or(usize::MAX, |limit| limit as usize)
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[test]
    fn the_shares_add_up_to_the_limit() {
        let mut options = Options::parse_from(["daemon", "--admin=h:1", "--etcd=http://h:2"]);
        for limit in [64, 256, 1024, 20_000, 1 << 20] {
            options.descriptors = Some(limit);
            let shares = DescriptorBudget::divide(&options, 45);
            let shares = [
                shares.admin,
                shares.forwarding,
                shares.outgoing,
                shares.clients,
            ];
            assert!(!shares.contains(&0), "{shares:?}");
            assert_eq!(RESERVED + shares.iter().sum::<usize>(), limit);
        }
    }
}
