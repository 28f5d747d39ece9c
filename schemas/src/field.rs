//! What locations, events, subscriptions and maintenance marks have in common: each is an [`Item`],
//! a set of named text fields.
//!
//! The `fields!` macro declares the fields of one kind of item. The codec, patterns and filters are
//! generic over the resulting [`Field`] enum, so they handle a new field with no change.

use std::borrow::Cow;
use std::fmt::Debug;

use crate::{Refusal, limits, xml};

/// The most fields that any kind of item has. A `Shape` has one bit for each field, so this can
/// rise to 16 with no other change.
pub(crate) const MAX_FIELDS: usize = 14;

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
    /// An item that has a value for this field is found only by `get-` patterns that name the
    /// field.
    const HIDDEN_BY: Option<Self> = None;

    /// The canonical name.
    fn name(self) -> &'static str;

    /// Returns the field that has this canonical name or historic alias.
    fn from_name(name: &str) -> Option<Self>;

    /// The position in [`Field::ALL`].
    fn index(self) -> usize;

    /// Converts a value to the form in which values of this field are compared.
    fn normalize(self, value: &str) -> Cow<'_, str> {
        value.into()
    }

    /// The most bytes that a value may have.
    fn limit(self) -> usize {
        limits::FIELD_BYTES
    }

    /// Whether the value is a host, so that a typed filter on it must be a glob or a host list.
    fn is_host(self) -> bool {
        false
    }

    /// Whether the field tells a command what to do, and so cannot be part of a pattern.
    fn is_instruction(self) -> bool {
        false
    }

    /// Whether a [`Filter`](crate::Filter) leaves this field out unless it is told to ask for it.
    ///
    /// A filter names every other field, so that whole items come back. But a daemon refuses a
    /// request with a field that it does not know, so every field that was added after the first
    /// release must be opt-in.
    fn is_opt_in(self) -> bool {
        false
    }
}

/// Something that patterns can match and replies can list.
pub trait Item {
    /// The enum of this kind of item's fields.
    type Field: Field;

    /// Returns a field's value as it was given, not normalized.
    fn get(&self, field: Self::Field) -> Option<Cow<'_, str>>;
}

impl<I: Item> Item for std::sync::Arc<I> {
    type Field = I::Field;

    #[inline]
    fn get(&self, field: I::Field) -> Option<Cow<'_, str>> {
        I::get(self, field)
    }
}

/// Declares an enum of fields, and implements [`Field`] for it.
///
/// The input is the enum's name with the XML names of an item and of a list; the fields of the SSS
/// specification, each with an optional historic alias; the extensions; and then any items of
/// [`Field`] that differ from the defaults.
macro_rules! fields {
    (
        $(#[$doc:meta])* $kind:ident, $element:literal in $list:literal;
        base { $($(#[$base_doc:meta])* $base:ident = $base_name:literal $(| $alias:literal)?,)+ }
        extensions { $($(#[$extension_doc:meta])* $extension:ident = $extension_name:literal,)* }
        $($methods:tt)*
    ) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum $kind {
            $($(#[$base_doc])* $base,)+
            $($(#[$extension_doc])* $extension,)*
        }

        const _: () = assert!(<$kind as $crate::Field>::ALL.len() <= $crate::field::MAX_FIELDS);

        impl $crate::Field for $kind {
            const ELEMENT: &'static str = $element;
            const LIST: &'static str = $list;
            const ALL: &'static [Self] = &[$(Self::$base,)+ $(Self::$extension,)*];
            const BASE: &'static [Self] = &[$(Self::$base,)+];

            #[inline]
            fn name(self) -> &'static str {
                match self {
                    $(Self::$base => $base_name,)+
                    $(Self::$extension => $extension_name,)*
                }
            }

            #[inline]
            fn from_name(name: &str) -> Option<Self> {
                match name {
                    $($base_name $(| $alias)? => Some(Self::$base),)+
                    $($extension_name => Some(Self::$extension),)*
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
    let size = value.len();
    let limit = field.limit();
    if size <= limit {
        return Ok(());
    }
    Err(Refusal::too_large(format!(
        "the {} of this {} has {size} bytes, and the limit is {limit}",
        field.name(),
        F::ELEMENT
    )))
}

/// Checks the characters and the size of a value. For a value that was read from XML,
/// [`check_size`] is enough, since the reader has checked the characters.
#[inline]
pub(crate) fn check_value<F: Field>(field: F, value: &str) -> Result<(), Refusal> {
    if let Some((_, c)) = xml::find_illegal(value) {
        let element = F::ELEMENT;
        let name = field.name();
        let code = u32::from(c);
        return Err(Refusal::invalid(format!(
            "the {name} of this {element} holds the character U+{code:04X}, which XML cannot carry; remove or encode it"
        )));
    }
    check_size(field, value)
}
