//! Flows, which are the units of flow control.
//!
//! A link keeps a separate window for each flow, so that behind a relay one sender cannot use up
//! the room of another. An endpoint has three flows with consecutive ids:
//!
//! | Flow | Id |
//! |---|---|
//! | Messages | The endpoint's id, which is a multiple of four, or [`DIRECT_FLOW`] |
//! | Probes | One more |
//! | Markers | Two more |
//!
//! Peers send these ids, so the arithmetic wraps instead of overflowing.

pub(crate) type FlowId = u64;

/// The message flow of every endpoint in a topology without relays.
pub(crate) const DIRECT_FLOW: FlowId = 0;

/// Makes an endpoint id from random bits. The id is a multiple of four, so that no two endpoints
/// share a flow, and is never [`DIRECT_FLOW`].
pub(crate) fn endpoint_id(random_bits: u64) -> u64 {
    random_bits << 2 | 4
}

#[inline]
pub(crate) fn probe_flow_of(message_flow: FlowId) -> FlowId {
    message_flow.wrapping_add(1)
}

#[inline]
pub(crate) fn marker_flow_of(message_flow: FlowId) -> FlowId {
    message_flow.wrapping_add(2)
}

/// The inverse of [`probe_flow_of`].
#[inline]
pub(crate) fn message_flow_of(probe_flow: FlowId) -> FlowId {
    probe_flow.wrapping_sub(1)
}

pub(crate) fn is_probe_flow(flow: FlowId) -> bool {
    message_flow_of(flow).is_multiple_of(4)
}
