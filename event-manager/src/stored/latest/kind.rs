//! What the survivors of one group have in common.

use super::index::PairKey;
use crate::stored::record::Uid;

/// A `component` and a `msg`, of one user or of the system.
pub(super) struct Kind {
    pub(super) key: PairKey,
    pub(super) user: Option<Uid>,
    pub(super) component: Box<str>,
    pub(super) msg: Box<str>,
}
