//! Matching items against patterns, without trying every pattern on every item.
//!
//! A [`Pattern`] is the compiled form of one element of a `get-` or `del-` request, of a
//! subscription, or of a maintenance mark. Both daemons match with it, and so does
//! [`Matcher`](crate::Matcher). Patterns come from peers, so their size has limits, and the work of
//! matching can be bounded with a [`Meter`].
//!
//! | Job | Modules |
//! |---|---|
//! | Matching one pattern | `compiled`, which has [`Pattern`], and `meter` |
//! | Matching one value | `glob`, and `range` for the host ranges in a glob |
//! | Matching many patterns | `set` holds those of one request. `index` finds the few that an item might match, with the keys of `keys` and the table of `postings`. |
//! | Hosts as people write them | `host_list` parses Slurm's and ClusterShell's lists, `host_names` sorts and folds names, and `user_input` turns a typed filter into patterns. |

mod compiled;
mod glob;
mod host_list;
mod host_names;
mod index;
mod keys;
mod meter;
mod postings;
mod range;
mod set;
mod user_input;

pub use compiled::Pattern;
pub(crate) use compiled::Purpose;
pub use glob::Glob;
pub use host_list::HostList;
pub use host_names::{fold_hosts, is_foldable, natural_order};
pub use index::PatternIndex;
pub use meter::{Meter, Unmetered};
pub use postings::{Ids, Postings};
pub use range::has_host_range;
pub use set::PatternSet;
pub use user_input::{
    Alternative, Combination, Subject, alternatives, combinations, globs_for_hosts,
};

pub use crate::Syntax;
