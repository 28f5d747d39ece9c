//! The journal in etcd, which several replicas share. etcd decides who leads; there is no consensus
//! here.

mod compacting;
mod copy;
mod creating;
mod election;
mod following;
mod history;
mod layout;
mod members;
mod opening;
mod reading;
mod remote;
mod reserve;
mod store;
mod sweep;
mod upgrade;
mod writing;

pub(crate) use self::copy::copy_state;
pub(crate) use self::following::Participant;
pub(crate) use self::opening::open;
