//! Writing items as XML.

use std::marker::PhantomData;

use crate::field::MAX_FIELDS;
use crate::{Field, Item, xml};

const _: () = assert!(MAX_FIELDS <= u16::BITS as usize);

/// Which fields of an item to write, and whether as attributes or as child elements.
///
/// A reply gives each item in the shape in which the request gave the item or its pattern.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape<F> {
    /// A bit for each field, by [`Field::index`].
    bits: u16,
    pub(super) as_child_elements: bool,
    kind: PhantomData<F>,
}

impl<F: Field> Shape<F> {
    /// The shape that has these fields as attributes.
    pub fn of(fields: &[F]) -> Self {
        let empty = Self {
            bits: 0,
            as_child_elements: false,
            kind: PhantomData,
        };
        fields.iter().fold(empty, |shape, field| shape.with(*field))
    }

    /// Adds a field.
    #[inline]
    pub fn with(self, field: F) -> Self {
        Self {
            bits: self.bits | (1 << field.index()),
            ..self
        }
    }

    /// Whether the shape includes `field`.
    #[inline]
    pub fn has(self, field: F) -> bool {
        self.bits & (1 << field.index()) != 0
    }

    pub(crate) fn fields(self) -> impl Iterator<Item = F> {
        F::ALL.iter().copied().filter(move |field| self.has(*field))
    }

    pub(crate) fn is_empty(self) -> bool {
        self.bits == 0
    }

    /// Appends `item` in this shape, leaving out the fields for which it has no value.
    pub fn write(self, out: &mut String, item: &impl Item<Field = F>) {
        out.push('<');
        out.push_str(F::ELEMENT);
        if self.as_child_elements {
            out.push('>');
        }
        for field in self.fields() {
            match item.get(field) {
                Some(value) if self.as_child_elements => write_element(out, field.name(), &value),
                Some(value) => xml::write_attribute(out, field.name(), &value),
                None => {}
            }
        }
        if self.as_child_elements {
            out.extend(["</", F::ELEMENT, ">"])
        } else {
            out.push_str("/>")
        }
    }
}

/// Writes a whole reply that lists `items`, each in its own shape.
pub fn write_list<'i, I: Item + 'i>(
    items: impl IntoIterator<Item = (&'i I, Shape<I::Field>)>,
) -> String {
    let mut out = String::with_capacity(256);
    out.extend(["<", I::Field::LIST, ">"]);
    for (item, shape) in items {
        shape.write(&mut out, item);
    }
    out.extend(["</", I::Field::LIST, ">"]);
    out
}

pub(crate) fn write_element(out: &mut String, name: &str, value: &str) {
    out.extend(["<", name, ">"]);
    xml::escape_into(out, value);
    out.extend(["</", name, ">"]);
}
