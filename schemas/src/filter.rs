//! A client's way to say which items it means.

use crate::field::{check_value, is_wildcard};
use crate::message::write_element;
use crate::pattern::{Combination, Pattern, PatternSet, Subject, alternatives, combinations};
use crate::{EventField, Field, Item, LocationField, Refusal, SubscriptionField, Syntax, xml};

/// Selects locations.
pub type LocationFilter = Filter<LocationField>;
/// Selects events.
pub type EventFilter = Filter<EventField>;
/// Selects subscriptions.
pub type SubscriptionFilter = Filter<SubscriptionField>;

/// Tells which locations pass some filters.
pub type LocationMatcher = Matcher<LocationField>;
/// Tells which events pass some filters.
pub type EventMatcher = Matcher<EventField>;

/// Selects the items whose fields have the given values. A field that is not given matches anything.
///
/// ```
/// use sss_schemas::EventFilter;
///
/// let failures = EventFilter::all().msg("*-failed").data("node[001-128]").glob();
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Filter<F> {
    values: Vec<(F, String)>,
    syntax: Syntax,
    includes_hidden: bool,
    asks_for_all_fields: bool,
}

impl<F: Field> Filter<F> {
    /// Selects everything.
    pub fn all() -> Self {
        Self {
            values: Vec::new(),
            syntax: Syntax::Plain,
            includes_hidden: false,
            asks_for_all_fields: false,
        }
    }

    /// Lets the values hold `*`, `?` and host ranges.
    pub fn glob(self) -> Self {
        Self {
            syntax: Syntax::Glob,
            ..self
        }
    }

    /// Makes a value of `*` plain text.
    pub fn exact(self) -> Self {
        Self {
            syntax: Syntax::Exact,
            ..self
        }
    }

    /// Reads its values as `sss-ctl` reads what people type: as globs, and as host lists such as
    /// `node[001-128],login1`. The protocol has no lists, so that may take several filters.
    ///
    /// ```
    /// use sss_schemas::{Event, EventFilter, EventMatcher};
    ///
    /// let filters = EventFilter::all().data("node[1-8],login*").expand_host_lists()?;
    /// let matcher = EventMatcher::new(&filters)?;
    /// assert!(matcher.matches(&Event::new("monitor", "hot", "login2")));
    /// assert!(!matcher.matches(&Event::new("monitor", "hot", "node9")));
    /// # Ok::<(), sss_schemas::Refusal>(())
    /// ```
    pub fn expand_host_lists(&self) -> Result<Vec<Self>, Refusal> {
        let mut readings = Vec::new();
        for (field, value) in &self.values {
            let subject = match field.is_host() {
                true => Subject::Host,
                false => Subject::Text,
            };
            readings.push(alternatives(value, subject)?);
        }
        let fields = || self.values.iter().map(|(field, _)| *field);
        let filter = |Combination { values, syntax }| Self {
            values: fields().zip(values).collect(),
            syntax,
            ..*self
        };
        Ok(combinations(&readings)?.into_iter().map(filter).collect())
    }

    /// How its values are read.
    pub fn syntax(&self) -> Syntax {
        self.syntax
    }

    pub(crate) fn value(&self, field: F) -> Option<&str> {
        self.values
            .iter()
            .find(|(given, _)| *given == field)
            .map(|(_, value)| value.as_str())
    }

    fn with(mut self, field: F, value: String) -> Self {
        self.values.retain(|(given, _)| *given != field);
        self.values.push((field, value));
        self
    }

    /// Appends a pattern that names every field, so that whole items come back.
    pub(crate) fn write(&self, out: &mut String) -> Result<(), Refusal> {
        self.values
            .iter()
            .try_for_each(|(field, value)| check_value(*field, value))?;
        let fields = F::ALL
            .iter()
            .filter(|field| !field.is_instruction())
            .filter(|field| F::HIDING != Some(**field) || self.includes_hidden)
            .filter(|field| F::ON_REQUEST != Some(**field) || self.asks_for_all_fields)
            .map(|f| (f.name(), self.value(*f)));
        out.extend(["<", F::ELEMENT]);
        if self.syntax == Syntax::Exact && self.values.iter().any(|(_, value)| is_wildcard(value)) {
            // With `*` as plain text, only child elements can still say "anything".
            out.push_str(r#" syntax="exact">"#);
            for (name, value) in fields {
                match value {
                    Some(value) => write_element(out, name, value),
                    None => out.extend(["<", name, r#" match="false"/>"#]),
                }
            }
            out.extend(["</", F::ELEMENT, ">"]);
            return Ok(());
        }
        fields.for_each(|(name, value)| xml::write_attribute(out, name, value.unwrap_or("*")));
        if self.syntax == Syntax::Glob {
            self.syntax.write(out);
        }
        out.push_str("/>");
        Ok(())
    }
}

impl Filter<LocationField> {
    /// Selects locations that are down too, each with its reason. A delete takes those in any case.
    pub fn including_down(self) -> Self {
        Self {
            includes_hidden: true,
            ..self
        }
    }

    /// Has each location come back with its `user`.
    #[doc(hidden)]
    pub fn showing_user(self) -> Self {
        Self {
            asks_for_all_fields: true,
            ..self
        }
    }

    /// Selects by the uid of its user.
    pub fn user(self, uid: impl ToString) -> Self {
        self.showing_user()
            .with(LocationField::User, uid.to_string())
    }

    /// Selects by the reason for being down.
    pub fn down(self, reason: impl ToString) -> Self {
        self.including_down()
            .with(LocationField::Down, reason.to_string())
    }
}

/// Applies filters in this process, as a daemon would. With it, one watch can feed many readers.
///
/// It goes by values alone, so a location that is down passes as any other does.
#[derive(Clone, Debug)]
pub struct Matcher<F>(PatternSet<F>);

impl<F: Field> Matcher<F> {
    /// It refuses the globs that a daemon would refuse.
    pub fn new(filters: &[Filter<F>]) -> Result<Self, Refusal> {
        let patterns = filters.iter().map(|filter| {
            let values = filter.values.iter();
            Pattern::new(
                values.map(|(field, value)| (*field, &**value)),
                filter.syntax,
            )
        });
        PatternSet::new(patterns).map(Self)
    }

    /// Whether `item` passes any of the filters.
    pub fn matches(&self, item: &impl Item<Field = F>) -> bool {
        self.0.first_match(item).is_some()
    }
}

macro_rules! setters {
    ($kind:ident: $($method:ident = $field:ident),+) => {
        impl Filter<$kind> {
            $(
                #[doc = concat!("Selects by `", stringify!($method), "`.")]
                pub fn $method(self, value: impl ToString) -> Self {
                    self.with($kind::$field, value.to_string())
                }
            )+
        }
    };
}

setters!(LocationField: component = Component, host = Host, port = Port, protocol = Protocol,
    schema_version = SchemaVersion, tier = Tier, ttl = Ttl, meta = Meta);
setters!(EventField: component = Component, msg = Msg, data = Data);
setters!(SubscriptionField: component = Component, msg = Msg, data = Data, notify = Notify, stream = Stream,
    matching = Matching);
