//! A mark that keeps the locations on some hosts down.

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
        /// Why.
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

/// A mark that keeps every matching location down, also one that is registered later.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Maintenance {
    host: String,
    component: String,
    reason: String,
}

impl Maintenance {
    /// A mark on the hosts that match the glob `host`, for every component but those of running jobs.
    pub fn new(host: &str, reason: &str) -> Result<Self, Refusal> {
        Ok(Self {
            host: MaintenanceField::Host
                .normalize(&checked(MaintenanceField::Host, host)?)
                .into(),
            component: "*".into(),
            reason: checked(MaintenanceField::Reason, reason)?,
        })
    }

    /// Narrows it to the components that match this glob.
    pub fn for_component(self, component: &str) -> Result<Self, Refusal> {
        let component = checked(MaintenanceField::Component, component)?;
        Ok(Self { component, ..self })
    }

    /// The glob for its hosts, in lower case.
    pub fn host(&self) -> &str {
        &self.host
    }

    /// The glob for its components.
    pub fn component(&self) -> &str {
        &self.component
    }

    /// Why its locations are down.
    pub fn reason(&self) -> &str {
        &self.reason
    }

    /// What its two globs match.
    #[doc(hidden)]
    pub fn pattern(&self) -> Result<Pattern<LocationField>, Refusal> {
        let values = [
            (LocationField::Host, self.host()),
            (LocationField::Component, self.component()),
        ];
        Pattern::new(values, Syntax::Glob)
    }

    pub(crate) fn from_row(row: &Row<'_, MaintenanceField>) -> Result<Self, Refusal> {
        row.refuse_pattern_marks()?;
        Self::new(
            row.required(MaintenanceField::Host)?,
            row.required(MaintenanceField::Reason)?,
        )?
        .for_component(row.value(MaintenanceField::Component).unwrap_or("*"))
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

fn checked(field: MaintenanceField, value: &str) -> Result<String, Refusal> {
    check_value(field, value)?;
    if value.trim_ascii().is_empty() {
        return Err(Refusal::invalid(format!(
            "the {} of this maintenance is empty",
            field.name()
        )));
    }
    Ok(value.into())
}
