//! The bounds on the planner's work and memory.

/// The daemon always uses the defaults. The simulation lowers them, to reach the rare paths.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// The most runs in one backlog.
    pub(crate) runs: usize,
    /// The most runs in all backlogs together. Each stream gets an equal share.
    pub(crate) all_runs: usize,
    /// A delivery takes no more events once it has this size. That bounds the memory which a
    /// stalled subscriber can hold.
    pub(crate) delivery_bytes: usize,
    /// A progress record takes no more items once it has this size.
    pub(crate) progress_bytes: usize,
    /// The steps of routing that are done for each event while it is published. A background task
    /// does the rest.
    pub(crate) steps_per_event: usize,
    /// The steps in one slice of routing.
    pub(crate) steps_per_slice: usize,
    /// A scan of the history pauses while its stream has this many events ready to deliver.
    pub(crate) events_ahead: u64,
    pub(crate) router: RouterLimits,
}

/// The bounds on the router's work and memory.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RouterLimits {
    /// How many patterns may share one key of the index. Further ones get no route.
    pub(crate) max_patterns_per_key: usize,
    /// How many bytes of unrouted events the router holds on to after they have left the cache.
    pub(crate) evicted_bytes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            runs: 1024,
            all_runs: 2 << 20,
            delivery_bytes: 256 << 10,
            progress_bytes: 256 << 10,
            steps_per_event: 20_000,
            steps_per_slice: 1_000_000,
            events_ahead: 8192,
            router: RouterLimits {
                max_patterns_per_key: 1024,
                evicted_bytes: 128 << 20,
            },
        }
    }
}
