//! Filters, with which a client says which items it means.
//!
//! A [`Filter`] is written into a request as a pattern, and the daemon compiles that into a
//! [`Pattern`]. The methods that set one field, such as `host` or `msg`, are defined beside each
//! kind of item.

use crate::field::{check_value, is_wildcard};
use crate::message::{Shape, write_element};
use crate::pattern::{Combination, Pattern, PatternSet, Subject, alternatives, combinations};
use crate::{Field, Item, Refusal, Syntax, xml};

/// Selects the items whose fields have the given values.
///
/// Start with [`Filter::all`], and narrow it field by field. A field that is not given matches
/// anything, and so does the value `*`. Any other value matches only itself, unless the filter is a
/// [`glob`](Filter::glob).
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
    /// The fields that are named in the request even if they are [opt-in](Field::is_opt_in).
    requested: Shape<F>,
}

impl<F: Field> Filter<F> {
    /// Selects everything.
    pub fn all() -> Self {
        Self {
            values: Vec::new(),
            syntax: Syntax::Plain,
            requested: Shape::of(&[]),
        }
    }

    /// Reads the values as globs, which may hold `*`, `?` and host ranges such as `[001-128]`.
    pub fn glob(self) -> Self {
        Self {
            syntax: Syntax::Glob,
            ..self
        }
    }

    /// Reads the values literally, so that even `*` matches only itself.
    pub fn exact(self) -> Self {
        Self {
            syntax: Syntax::Exact,
            ..self
        }
    }

    /// Reads the values as `sss-ctl` reads what people type: as globs, and as host lists such as
    /// `node[001-128],login1`. The protocol has no lists, so the result may be several filters.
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
        let mut choices = Vec::new();
        for (field, value) in &self.values {
            let subject = if field.is_host() {
                Subject::Host
            } else {
                Subject::Text
            };
            choices.push(alternatives(value, subject)?);
        }
        let fields = || self.values.iter().map(|(field, _)| *field);
        let to_filter = |Combination { values, syntax }| Self {
            values: fields().zip(values).collect(),
            syntax,
            requested: self.requested,
        };
        Ok(combinations(&choices)?.into_iter().map(to_filter).collect())
    }

    /// How the filter's values are read.
    pub fn syntax(&self) -> Syntax {
        self.syntax
    }

    pub(crate) fn value(&self, field: F) -> Option<&str> {
        self.values
            .iter()
            .find(|(given, _)| *given == field)
            .map(|(_, value)| value.as_str())
    }

    /// Sets the value that `field` must match, in place of any earlier value.
    pub(crate) fn with(mut self, field: F, value: String) -> Self {
        self.values.retain(|(given, _)| *given != field);
        self.values.push((field, value));
        self.requesting(field)
    }

    /// Asks for an [opt-in](Field::is_opt_in) field in the reply, whatever its value is.
    pub(crate) fn requesting(mut self, field: F) -> Self {
        self.requested = self.requested.with(field);
        self
    }

    /// Appends the filter as a pattern. A reply has only the fields that its pattern names, so the
    /// fields with no value are written as wildcards.
    pub(crate) fn write(&self, out: &mut String) -> Result<(), Refusal> {
        for (field, value) in &self.values {
            check_value(*field, value)?;
        }
        let has_literal_star =
            self.syntax == Syntax::Exact && self.values.iter().any(|(_, value)| is_wildcard(value));
        if has_literal_star {
            self.write_as_elements(out);
        } else {
            self.write_as_attributes(out);
        }
        Ok(())
    }

    fn write_as_attributes(&self, out: &mut String) {
        out.extend(["<", F::ELEMENT]);
        for field in self.named_fields() {
            xml::write_attribute(out, field.name(), self.value(field).unwrap_or("*"));
        }
        if self.syntax == Syntax::Glob {
            self.syntax.write(out);
        }
        out.push_str("/>");
    }

    /// With `syntax="exact"`, a `*` is plain text, and only a child element can be a wildcard.
    fn write_as_elements(&self, out: &mut String) {
        out.extend(["<", F::ELEMENT, r#" syntax="exact">"#]);
        for field in self.named_fields() {
            match self.value(field) {
                Some(value) => write_element(out, field.name(), value),
                None => out.extend(["<", field.name(), r#" match="false"/>"#]),
            }
        }
        out.extend(["</", F::ELEMENT, ">"]);
    }

    fn named_fields(&self) -> impl Iterator<Item = F> {
        F::ALL
            .iter()
            .copied()
            .filter(|field| !field.is_instruction())
            .filter(|field| !field.is_opt_in() || self.requested.has(*field))
    }
}

/// Applies filters in this process, as a daemon would. It lets one watch feed many readers.
///
/// A matcher compares only values, so it does not hide a location that is down.
#[derive(Clone, Debug)]
pub struct Matcher<F>(PatternSet<F>);

impl<F: Field> Matcher<F> {
    /// Compiles `filters`, and refuses any glob that a daemon would refuse.
    pub fn new(filters: &[Filter<F>]) -> Result<Self, Refusal> {
        let patterns = filters.iter().map(|filter| {
            let values = filter
                .values
                .iter()
                .map(|(field, value)| (*field, value.as_str()));
            Pattern::new(values, filter.syntax)
        });
        PatternSet::new(patterns).map(Self)
    }

    /// Whether `item` passes any of the filters.
    pub fn matches(&self, item: &impl Item<Field = F>) -> bool {
        self.0.first_match(item).is_some()
    }
}

/// Gives the filter for one kind of item a method for each of the listed fields.
macro_rules! filter_setters {
    ($kind:ident: $($method:ident = $field:ident,)+) => {
        impl $crate::Filter<$kind> {
            $(
                #[doc = concat!("Selects the items whose `", stringify!($method), "` matches `value`.")]
                pub fn $method(self, value: impl ToString) -> Self {
                    self.with($kind::$field, value.to_string())
                }
            )+
        }
    };
}
pub(crate) use filter_setters;
