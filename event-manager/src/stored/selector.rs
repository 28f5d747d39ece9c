//! What a subscription asks of an event.

use compact_str::CompactString;
use serde::{Deserialize, Serialize};
use sss_schemas::pattern::Pattern;
use sss_schemas::{EventField, Refusal, Subscription, Syntax};

/// A compiled [`Selector`].
pub(crate) type EventPattern = Pattern<EventField>;

/// A subscription's values as they were given. Its serialised form is part of the format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Selector {
    pub(crate) component: CompactString,
    pub(crate) msg: CompactString,
    pub(crate) data: CompactString,
    pub(crate) syntax: Syntax,
}

impl Selector {
    pub(crate) fn of(subscription: &Subscription) -> Self {
        let [component, msg, data] = subscription.values().map(Into::into);
        Self {
            component,
            msg,
            data,
            syntax: subscription.syntax(),
        }
    }

    /// Refuses a glob that is past the limits.
    pub(crate) fn compile(&self) -> Result<EventPattern, Refusal> {
        Pattern::new(
            Subscription::MATCHED.into_iter().zip(self.values()),
            self.syntax,
        )
    }

    /// The bytes in its values.
    pub(crate) fn size(&self) -> usize {
        self.values().map(str::len).iter().sum()
    }

    /// About how much memory its values take, as given and compiled.
    pub(super) fn weight(&self) -> usize {
        let compiled = self.values().map(|value| self.syntax.weight_of(value));
        self.size() + compiled.iter().sum::<usize>()
    }

    /// What tells it from the other selectors of a stream. Both spellings of a wildcard are the same.
    pub(super) fn identity(&self) -> ([&str; 3], Syntax) {
        let is_wildcard = |value| value == "**" && self.syntax != Syntax::Exact;
        let values = self
            .values()
            .map(|value| if is_wildcard(value) { "*" } else { value });
        (values, self.syntax)
    }

    fn values(&self) -> [&str; 3] {
        [&self.component, &self.msg, &self.data]
    }
}
