//! Events with the fields of `sss-ctl add-event --stdin`.

use sss_json::{EventFields, Object};
use sss_wire::Event;

use super::batch::with_time_and_body;
use super::cloudevents;
use super::json::missing;
use crate::problem::Problem;

pub(super) fn read(object: &Object<'_>) -> Result<Event, Problem> {
    if cloudevents::is_structured(object) {
        return cloudevents::from_structured(object);
    }
    let fields = EventFields::read(object).map_err(Problem::bad_request)?;
    let event = Event::new(
        fields.component.ok_or_else(|| missing("component"))?,
        fields.msg.ok_or_else(|| missing("msg"))?,
        fields.data.ok_or_else(|| missing("data"))?,
    );
    Ok(with_time_and_body(event, fields.time, fields.body))
}
