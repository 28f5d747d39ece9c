//! Several machines, each with its own name, interfaces, hosts file and name servers.

mod addresses;
mod certificates;
mod gateway;
mod machine;
mod name_server;
mod names;
mod testbed;
