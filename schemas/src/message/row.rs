//! One item's fields, as they are read from XML.

use std::borrow::Cow;

use super::Shape;
use crate::field::{MAX_FIELDS, check_size};
use crate::{Field, Quoted, Refusal, Syntax};

/// What to do with an attribute, element or text that is not expected.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum UnknownNames {
    /// For requests, where a mistyped field must not widen a delete.
    Refuse,
    /// For replies, which may come from a newer peer.
    Ignore,
}

/// The fields of one item as they were written, before they become an item or a pattern.
pub(crate) struct Row<'a, F> {
    /// Indexed by [`Field::index`]. An entry is valid only if its field is in `given`.
    values: [Cow<'a, str>; MAX_FIELDS],
    pub(crate) given: Shape<F>,
    /// The fields that are marked `match="false"`. Their value reads as `*`.
    pub(crate) unmatched: Shape<F>,
    pub(crate) syntax: Option<Syntax>,
}

impl<'a, F: Field> Row<'a, F> {
    pub(super) fn empty() -> Self {
        let none = Shape::of(&[]);
        Self {
            values: [const { Cow::Borrowed("") }; _],
            given: none,
            unmatched: none,
            syntax: None,
        }
    }

    #[inline]
    pub(crate) fn value(&self, field: F) -> Option<&str> {
        self.given.has(field).then(|| &*self.values[field.index()])
    }

    #[inline]
    pub(crate) fn required(&self, field: F) -> Result<&str, Refusal> {
        self.value(field).ok_or_else(|| {
            Refusal::invalid(format!(
                "this {} needs the field {}",
                F::ELEMENT,
                field.name()
            ))
        })
    }

    /// Fails if the row has one of `fields`, which only the event manager may set.
    #[inline]
    pub(crate) fn check_absent(&self, fields: [F; 2]) -> Result<(), String> {
        match fields.into_iter().find(|field| self.given.has(*field)) {
            Some(field) => Err(format!(
                "{} is set by the event manager; leave it out",
                field.name()
            )),
            None => Ok(()),
        }
    }

    /// Refuses `syntax` and `match="false"` on an item that is to be stored.
    #[inline]
    pub(crate) fn refuse_pattern_syntax(&self) -> Result<(), Refusal> {
        if self.syntax.is_none() && self.unmatched.is_empty() {
            return Ok(());
        }
        Err(Refusal::invalid(match self.unmatched.fields().next() {
            Some(field) => format!(
                "the {} of a new {} cannot be a wildcard",
                field.name(),
                F::ELEMENT
            ),
            None => format!("syntax belongs on a pattern, not on a new {}", F::ELEMENT),
        }))
    }

    #[inline]
    pub(super) fn clear(&mut self) {
        self.given = Shape::of(&[]);
        self.unmatched = Shape::of(&[]);
        self.syntax = None;
    }

    /// The fast path of [`Row::set`]. It returns `None` for anything that could be a mistake, and
    /// the caller then reads the element again with `set`, which says what is wrong.
    #[inline]
    pub(super) fn try_set_plain(&mut self, name: &str, value: &'a str) -> Option<()> {
        let field = F::from_name(name)?;
        if self.given.has(field) || value.len() > field.limit() {
            return None;
        }
        self.given = self.given.with(field);
        self.values[field.index()] = value.into();
        Some(())
    }

    #[inline]
    pub(super) fn set(
        &mut self,
        name: &str,
        value: Cow<'a, str>,
        unknown_names: UnknownNames,
    ) -> Result<(), Refusal> {
        let Some(field) = F::from_name(name) else {
            return self.set_non_field(name, &value, unknown_names);
        };
        if self.given.has(field) {
            return Err(Refusal::invalid(format!(
                "the field {} is given twice",
                field.name()
            )));
        }
        check_size(field, &value)?;
        self.given = self.given.with(field);
        self.values[field.index()] = value;
        Ok(())
    }

    /// Handles a name that is not one of the item's fields. Only `syntax` is allowed.
    fn set_non_field(
        &mut self,
        name: &str,
        value: &str,
        unknown_names: UnknownNames,
    ) -> Result<(), Refusal> {
        if unknown_names == UnknownNames::Ignore {
            return Ok(());
        }
        if name != "syntax" {
            let names: Vec<_> = F::ALL.iter().map(|field| field.name()).collect();
            let known = names.join(", ");
            return Err(Refusal::invalid(format!(
                "{} has no field {}; its fields are {known}",
                F::ELEMENT,
                Quoted(name)
            )));
        }
        let syntax = value.parse()?;
        if self.syntax.is_some() {
            return Err(Refusal::invalid("syntax is given twice"));
        }
        self.syntax = Some(syntax);
        Ok(())
    }
}
