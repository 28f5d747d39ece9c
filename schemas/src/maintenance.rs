//! A maintenance mark, which keeps the locations on some hosts down.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use crate::field::{check_value, fields};
use crate::message::Row;
use crate::pattern::Pattern;
use crate::{Field, Item, LocationField, Refusal, Syntax, limits};

fields! {
    /// The fields of a [`Maintenance`].
    MaintenanceField, "maintenance" in "maintenances";
    base {
        /// A glob for the hosts.
        Host = "host",
        /// A glob for the components.
        Component = "component",
        /// Why the hosts are in maintenance.
        Reason = "reason",
    }
    extensions {}

    fn normalize(self, value: &str) -> Cow<'_, str> {
        match self {
            Self::Host => LocationField::Host.normalize(value),
            _ => value.into(),
        }
    }

    fn limit(self) -> usize {
        match self {
            // Every location that the mark covers holds a copy.
            Self::Reason => limits::REASON_BYTES,
            _ => limits::FIELD_BYTES,
        }
    }
}

/// A maintenance mark. The directory lists every location that the mark covers as down, including
/// locations that are registered later.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Maintenance {
    // The directory's journal stores these fields in this order.
    host: String,
    component: String,
    reason: String,
}

impl Maintenance {
    /// Creates a mark for the hosts that match the glob `host`. It covers every component there,
    /// except the two daemons and the SAGA and Grid endpoints of running jobs.
    pub fn new(host: &str, reason: &str) -> Result<Self, Refusal> {
        validate(MaintenanceField::Host, host)?;
        validate(MaintenanceField::Reason, reason)?;
        Ok(Self {
            host: MaintenanceField::Host.normalize(host).into(),
            component: "*".into(),
            reason: reason.into(),
        })
    }

    /// Applies the mark only to the components that match the glob `component`.
    pub fn for_component(self, component: &str) -> Result<Self, Refusal> {
        validate(MaintenanceField::Component, component)?;
        Ok(Self {
            component: component.into(),
            ..self
        })
    }

    /// The glob for the hosts, in lower case.
    pub fn host(&self) -> &str {
        &self.host
    }

    /// The glob for the components.
    pub fn component(&self) -> &str {
        &self.component
    }

    /// Why the hosts are in maintenance. Each covered location has this as its `down`.
    pub fn reason(&self) -> &str {
        &self.reason
    }

    /// Compiles the two globs into a pattern for locations.
    #[doc(hidden)]
    pub fn pattern(&self) -> Result<Pattern<LocationField>, Refusal> {
        let values = [
            (LocationField::Host, self.host()),
            (LocationField::Component, self.component()),
        ];
        Pattern::new(values, Syntax::Glob)
    }

    pub(crate) fn from_row(row: &Row<'_, MaintenanceField>) -> Result<Self, Refusal> {
        row.refuse_pattern_syntax()?;
        let host = row.required(MaintenanceField::Host)?;
        let reason = row.required(MaintenanceField::Reason)?;
        let component = row.value(MaintenanceField::Component).unwrap_or("*");
        Self::new(host, reason)?.for_component(component)
    }
}

impl Item for Maintenance {
    type Field = MaintenanceField;

    fn get(&self, field: MaintenanceField) -> Option<Cow<'_, str>> {
        Some(Cow::Borrowed(match field {
            MaintenanceField::Host => &self.host,
            MaintenanceField::Component => &self.component,
            MaintenanceField::Reason => &self.reason,
        }))
    }
}

fn validate(field: MaintenanceField, value: &str) -> Result<(), Refusal> {
    check_value(field, value)?;
    if value.trim_ascii().is_empty() {
        return Err(Refusal::invalid(format!(
            "the {} of this maintenance is empty",
            field.name()
        )));
    }
    Ok(())
}
