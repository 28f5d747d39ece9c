//! The methods with which a client selects locations.

use super::fields::LocationField;
use crate::filter::filter_setters;
use crate::{Filter, Matcher};

/// Selects locations. See [`Filter`].
pub type LocationFilter = Filter<LocationField>;
/// Tests locations against filters in this process. See [`Matcher`].
pub type LocationMatcher = Matcher<LocationField>;

filter_setters! {
    LocationField:
    component = Component,
    host = Host,
    port = Port,
    protocol = Protocol,
    schema_version = SchemaVersion,
    tier = Tier,
    ttl = Ttl,
    meta = Meta,
}

// The directory returns an opt-in field only to a filter that asks for it, or selects by it.
impl Filter<LocationField> {
    /// Also selects locations that are down, each with its reason. A delete removes such locations
    /// with or without this.
    pub fn including_down(self) -> Self {
        self.requesting(LocationField::Down)
    }

    /// Selects the locations whose reason for being down matches `reason`.
    pub fn down(self, reason: impl ToString) -> Self {
        self.with(LocationField::Down, reason.to_string())
    }

    /// Asks for the opt-in `fields` of each location.
    #[doc(hidden)]
    pub fn showing(self, fields: &[LocationField]) -> Self {
        fields.iter().copied().fold(self, Self::requesting)
    }

    /// Selects the locations that run as the user with this uid.
    pub fn user(self, uid: impl ToString) -> Self {
        self.with(LocationField::User, uid.to_string())
    }
}
