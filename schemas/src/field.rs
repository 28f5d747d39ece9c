//! What locations, events and subscriptions have in common: they are sets of named text fields.

use std::borrow::Cow;
use std::fmt::Debug;

use crate::{Refusal, limits, xml};

/// The most fields that any kind of item has.
pub(crate) const MOST_FIELDS: usize = 14;

/// The fields of one kind of item.
pub trait Field: Copy + Eq + Debug + Send + Sync + 'static {
    /// The item's element name.
    const ELEMENT: &'static str;
    /// The root element of a reply that lists such items.
    const LIST: &'static str;
    /// Every field, in the order in which they are written.
    const ALL: &'static [Self];
    /// The fields of the SSS specification. The others are extensions.
    const BASE: &'static [Self];
    /// A field that hides an item from the `get-` patterns which do not name it.
    const HIDING: Option<Self> = None;
    /// A field that a filter asks for only if it is told to, since the first release refuses it.
    const ON_REQUEST: Option<Self> = None;

    /// The canonical name.
    fn name(self) -> &'static str;

    /// The field with this name, canonical or historic.
    fn from_name(name: &str) -> Option<Self>;

    /// The position in [`Field::ALL`].
    fn index(self) -> usize;

    /// The form in which values of this field are compared.
    fn normalize(self, value: &str) -> Cow<'_, str> {
        value.into()
    }

    /// The most bytes that a value may have.
    fn limit(self) -> usize {
        limits::FIELD_BYTES
    }

    /// Whether its value is a host, so that a filter on it must be a glob or a host list.
    fn is_host(self) -> bool {
        false
    }

    /// Whether the field tells a command what to do, and so cannot be part of a pattern.
    fn is_instruction(self) -> bool {
        false
    }
}

/// Something that patterns can match and replies can list.
pub trait Item {
    /// Its kind of fields.
    type Field: Field;

    /// A field's value as it was given, if it has one.
    fn get(&self, field: Self::Field) -> Option<Cow<'_, str>>;
}

impl<I: Item> Item for std::sync::Arc<I> {
    type Field = I::Field;

    #[inline]
    fn get(&self, field: I::Field) -> Option<Cow<'_, str>> {
        I::get(self, field)
    }
}

/// Declares a field enum and its table of names.
macro_rules! fields {
    (
        $(#[$doc:meta])* $kind:ident, $element:literal in $list:literal;
        base { $($(#[$base_doc:meta])* $base:ident = $base_name:literal $(| $alias:literal)?,)+ }
        extensions { $($(#[$more_doc:meta])* $more:ident = $more_name:literal,)* }
        $($methods:tt)*
    ) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum $kind {
            $($(#[$base_doc])* $base,)+
            $($(#[$more_doc])* $more,)*
        }

        const _: () = assert!(<$kind as $crate::Field>::ALL.len() <= $crate::field::MOST_FIELDS);

        impl $crate::Field for $kind {
            const ELEMENT: &'static str = $element;
            const LIST: &'static str = $list;
            const ALL: &'static [Self] = &[$(Self::$base,)+ $(Self::$more,)*];
            const BASE: &'static [Self] = &[$(Self::$base,)+];

            #[inline]
            fn name(self) -> &'static str {
                match self {
                    $(Self::$base => $base_name,)+
                    $(Self::$more => $more_name,)*
                }
            }

            #[inline]
            fn from_name(name: &str) -> Option<Self> {
                match name {
                    $($base_name $(| $alias)? => Some(Self::$base),)+
                    $($more_name => Some(Self::$more),)*
                    _ => None,
                }
            }

            #[inline]
            fn index(self) -> usize {
                self as usize
            }

            $($methods)*
        }
    };
}
pub(crate) use fields;

#[inline]
pub(crate) fn is_wildcard(value: &str) -> bool {
    matches!(value, "*" | "**")
}

#[inline]
pub(crate) fn check_size<F: Field>(field: F, value: &str) -> Result<(), Refusal> {
    if value.len() <= field.limit() {
        return Ok(());
    }
    let (element, name, size, limit) = (F::ELEMENT, field.name(), value.len(), field.limit());
    Err(Refusal::too_large(format!(
        "the {name} of this {element} has {size} bytes, and the limit is {limit}"
    )))
}

/// Checks a value that did not come out of an XML document.
#[inline]
pub(crate) fn check_value<F: Field>(field: F, value: &str) -> Result<(), Refusal> {
    if let Some((_, c)) = xml::find_illegal(value) {
        let (element, name, code) = (F::ELEMENT, field.name(), u32::from(c));
        return Err(Refusal::invalid(format!(
            "the {name} of this {element} holds the character U+{code:04X}, which XML cannot carry; remove or encode it"
        )));
    }
    check_size(field, value)
}
