//! Every limit that a peer can run into. Each constant is a maximum.
//!
//! Some error messages and `docs/reliability.md` spell out these numbers, so change them together.

use std::time::Duration;

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

/// Bytes in a request, a delivery or a page of events.
pub const MESSAGE_BYTES: usize = 16 * MIB;
/// Bytes in a field, once it is unescaped.
pub const FIELD_BYTES: usize = 64 * KIB;
/// Bytes in an event's `body`.
pub const BODY_BYTES: usize = MIB;
/// Levels of nested elements.
pub const NESTING: usize = 8;
/// Host ranges in one glob.
pub const GLOB_RANGES: usize = 16;
/// Characters between two `*` of a glob, if a `?` or a range is among them. This limit keeps the
/// time for a match linear in the text.
pub const GLOB_FLOATING_CHARS: usize = 256;
/// Memory for the patterns or subscriptions of one request, once they are compiled.
pub const PATTERN_BYTES: usize = 128 * MIB;
/// Registered locations in the directory.
pub const LOCATIONS: usize = 1_000_000;
/// Bytes in the values of all registered locations.
pub const LOCATION_BYTES: usize = 256 * MIB;
/// Maintenance marks in the directory.
pub const MARKS: usize = 10_000;
/// Bytes in the values of all maintenance marks.
pub const MARK_BYTES: usize = 4 * MIB;
/// Bytes in the reason of a maintenance mark.
pub const REASON_BYTES: usize = 256;
/// Bytes in an owner's token.
pub const OWNER_BYTES: usize = 256;
/// Memory for the values of all subscriptions, once they are compiled.
pub const SUBSCRIPTION_BYTES: usize = 512 * MIB;
/// Subscriptions in the event manager.
pub const SUBSCRIPTIONS: usize = 1_000_000;
/// Producer ids that the event manager remembers.
pub const PRODUCERS: usize = 100_000;
/// Time to authenticate a connection.
pub const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// Time from a request's first byte to its last, and for a client to take its reply.
pub const TRANSFER_TIME: Duration = Duration::from_secs(60);
/// Time for a subscriber to acknowledge a delivery.
pub const DELIVERY_TIME: Duration = Duration::from_secs(30);
/// The longest `wait` of a `get-event`.
pub const WAIT_TIME: Duration = Duration::from_secs(300);
/// Time that one request may spend on matching its patterns.
pub const SEARCH_TIME: Duration = Duration::from_secs(10);

/// The part of a limit on locations, marks or subscriptions that users with a quota may fill. The
/// rest is kept for the system.
pub const fn open_to_users(limit: usize) -> usize {
    limit / 10 * 9
}

/// How many units of a user's quota a location or a subscription of this size uses: one, and one
/// more for each whole KiB.
pub const fn quota_units(bytes: usize) -> usize {
    1 + bytes / KIB
}
