//! The network under the wires: resolving names, connecting, and choosing what to register.
//!
//! Every program of the project goes through here, so all of them treat an odd network alike.

mod advertise;
mod certified;
mod connect;
mod hosts_file;
mod machine;
mod resolver;
mod route;

pub use advertise::{Advertised, Advertiser, host_from_environment, public_name};
pub use connect::connect;
pub use machine::{
    all_interfaces, has_address, is_link_local, is_loopback_host, is_own_name, leads_only_here,
};
pub use resolver::Resolver;
