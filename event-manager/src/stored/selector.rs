//! The conditions that a subscription sets for an event.

use compact_str::CompactString;
use serde::{Deserialize, Serialize};
use sss_schemas::pattern::Pattern;
use sss_schemas::{EventField, Refusal, Subscription, Syntax};

/// A compiled [`Selector`].
pub(crate) type EventPattern = Pattern<EventField>;

/// A subscription's conditions, as the client gave them. This type is part of the format.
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

    /// The total length of the values, in bytes.
    pub(crate) fn size(&self) -> usize {
        self.values().map(str::len).iter().sum()
    }

    /// Roughly how much memory the values take, both as given and compiled.
    pub(super) fn weight(&self) -> usize {
        let compiled = self.values().map(|value| self.syntax.weight_of(value));
        self.size() + compiled.iter().sum::<usize>()
    }

    /// Two selectors of one stream are the same subscription if this is equal. The wildcards `*`
    /// and `**` count as the same.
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
