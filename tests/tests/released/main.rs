//! Today's code beside the released commit. Building that needs the git history, so these tests are
//! ignored by default.

mod clients;
mod messages;
mod replicas;
mod state;
