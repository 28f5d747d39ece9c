//! The journal in etcd, which several replicas share. etcd decides who leads; there is no consensus
//! here.
//!
//! Every replica holds the whole state in memory. The leader runs the committer, and the others
//! replay what it writes. What must stay true:
//!
//! - Only the entries up to the stored *head* count, and only the elected replica can move the head.
//! - A replica starts to lead only once it has applied every entry up to the head.
//! - A replica leads at most once for each loading of its state. One that steps down loads again.
//!
//! | Module | Job |
//! |---|---|
//! | `layout` | The keys and their values. Read this first. |
//! | `client`, `remote` | Calls to etcd, with failover between its members |
//! | `open`, `create`, `read` | Loading the journal, or starting one |
//! | `replica_task`, `election`, `upgrade` | Following, taking over, and raising the format |
//! | `store`, `writer` | The leader's writes |
//! | `compaction`, `sweep`, `history`, `reserve` | Keeping etcd small |
//! | `copy` | `--copy-state` |

mod client;
mod compaction;
mod copy;
mod create;
mod election;
mod history;
mod layout;
mod open;
mod read;
mod remote;
mod replica_task;
mod reserve;
mod store;
mod sweep;
mod upgrade;
mod writer;

pub(crate) use self::copy::copy_state;
pub(crate) use self::open::open;
pub(crate) use self::replica_task::ReplicaSetup;
