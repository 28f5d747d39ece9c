//! Reading a message's options and items.

use std::borrow::Cow;

use super::{Row, UnknownNames, parse_flag};
use crate::xml::{Element, Node, Reader};
use crate::{Field, Quoted, Refusal, limits};

/// A message whose root tag has been read. Read its [`options`](Message::options) next, and then
/// its [`rows`](Message::rows), or [`finish`](Message::finish) it if it has no items.
pub(crate) struct Message<'a> {
    pub(crate) root: Element<'a>,
    reader: Reader<'a>,
    unknown_names: UnknownNames,
}

impl<'a> Message<'a> {
    pub(crate) fn open(text: &'a str, unknown_names: UnknownNames) -> Result<Self, Refusal> {
        let (reader, root) = Reader::open(text)?;
        Ok(Self {
            root,
            reader,
            unknown_names,
        })
    }

    /// Returns the root's attributes, in the order of `names`.
    pub(crate) fn options<const N: usize>(
        &self,
        names: [&str; N],
    ) -> Result<[Option<Cow<'a, str>>; N], Refusal> {
        let is_strict = self.unknown_names == UnknownNames::Refuse;
        let invalid = |name: &str, problem: &str| {
            Refusal::invalid(format!(
                "the option {} of {} {problem}",
                Quoted(name),
                self.root.name
            ))
        };
        let mut values = [const { None }; N];
        for attribute in self.root.attributes.clone() {
            let (name, value) = attribute?;
            let Some(index) = names.iter().position(|known| *known == name) else {
                if !is_strict {
                    continue;
                }
                let problem = match N {
                    0 => "is unknown; this command has no options".to_owned(),
                    _ => format!("is unknown; this command has {}", names.join(", ")),
                };
                return Err(invalid(name, &problem));
            };
            if is_strict && value.len() > limits::FIELD_BYTES {
                return Err(Refusal::too_large(format!(
                    "the option {name} is longer than 64 KiB"
                )));
            }
            if values[index].is_some() {
                return Err(invalid(name, "is given twice"));
            }
            values[index] = Some(value);
        }
        Ok(values)
    }

    /// Reads the rest of the message, and gives each item to `each`.
    pub(crate) fn rows<F: Field>(
        &mut self,
        mut each: impl FnMut(&Row<'a, F>) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let mut row = Row::empty();
        let mut has_items = false;
        loop {
            row.clear();
            let was_plain = self
                .reader
                .try_plain_element(F::ELEMENT, |name, value| row.try_set_plain(name, value));
            if !was_plain {
                let Some(element) = self.next_child()? else {
                    break;
                };
                if element.name != F::ELEMENT {
                    self.skip_unexpected(&element, F::ELEMENT)?;
                    continue;
                }
                self.read_item(&mut row, element)?;
            }
            has_items = true;
            each(&row)?;
        }
        if !has_items && self.unknown_names == UnknownNames::Refuse {
            return Err(Refusal::invalid(format!(
                "{} needs at least one {} element",
                self.root.name,
                F::ELEMENT
            )));
        }
        Ok(())
    }

    /// Reads the rest of the message, and converts each item with `read`.
    pub(crate) fn collect_rows<F: Field, T>(
        &mut self,
        mut read: impl FnMut(&Row<'a, F>) -> Result<T, Refusal>,
    ) -> Result<Vec<T>, Refusal> {
        let mut items = Vec::new();
        self.rows(|row| {
            items.push(read(row)?);
            Ok(())
        })?;
        Ok(items)
    }

    /// Reads a document whose root is itself an item.
    pub(crate) fn into_row<F: Field>(mut self) -> Result<Row<'a, F>, Refusal> {
        if self.root.name != F::ELEMENT {
            return Err(Refusal::invalid(format!(
                "expected a {}, but got {}",
                F::ELEMENT,
                Quoted(self.root.name)
            )));
        }
        let mut row = Row::empty();
        self.read_item(&mut row, self.root.clone())?;
        Ok(row)
    }

    /// Reads the rest of a message that has no items.
    pub(crate) fn finish(&mut self) -> Result<(), Refusal> {
        while let Some(element) = self.next_child()? {
            self.skip_unexpected(&element, "no element")?;
        }
        Ok(())
    }

    /// Reads an item's fields, from its attributes and its child elements, into `row`.
    #[inline]
    fn read_item<F: Field>(
        &mut self,
        row: &mut Row<'a, F>,
        element: Element<'a>,
    ) -> Result<(), Refusal> {
        row.clear();
        for attribute in element.attributes {
            let (name, value) = attribute?;
            row.set(name, value, self.unknown_names)?;
        }
        while let Some(field) = self.next_child()? {
            self.read_field_element(field, row)?;
        }
        Ok(())
    }

    /// Reads a field that is written as a child element, such as `<port match="false"/>`.
    fn read_field_element<F: Field>(
        &mut self,
        element: Element<'a>,
        row: &mut Row<'a, F>,
    ) -> Result<(), Refusal> {
        let name = element.name;
        let mut matched = None;
        for attribute in element.attributes {
            match attribute? {
                ("match", _) if matched.is_some() => {
                    return Err(Refusal::invalid("match is given twice"));
                }
                ("match", value) => matched = Some(parse_flag("match", Some(&value), true)?),
                _ if self.unknown_names == UnknownNames::Ignore => {}
                (other, _) => {
                    let name = Quoted(name);
                    let other = Quoted(other);
                    return Err(Refusal::invalid(format!(
                        "the field {name} takes only match, not {other}"
                    )));
                }
            }
        }
        let mut value = Cow::Borrowed("");
        loop {
            match self.reader.node()? {
                Node::Text(text) => value += text,
                Node::Open(inner) => self.skip_unexpected(&inner, "text")?,
                Node::Close => break,
            }
        }
        if matched == Some(false)
            && let Some(field) = F::from_name(name)
        {
            row.unmatched = row.unmatched.with(field);
            value = "*".into();
        }
        row.given.as_child_elements = true;
        row.set(name, value, self.unknown_names)
    }

    /// Returns the next child of the open element, or `None` at that element's end.
    #[inline]
    fn next_child(&mut self) -> Result<Option<Element<'a>>, Refusal> {
        loop {
            match self.reader.node()? {
                Node::Open(element) => return Ok(Some(element)),
                Node::Close => return Ok(None),
                Node::Text(text)
                    if self.unknown_names == UnknownNames::Ignore
                        || text.trim_ascii().is_empty() => {}
                Node::Text(text) => {
                    let root = self.root.name;
                    let text = Quoted(text.trim_ascii());
                    return Err(Refusal::invalid(format!(
                        "{root} holds the text {text} outside any field"
                    )));
                }
            }
        }
    }

    /// Skips `element` if unknown names are ignored, and refuses it otherwise.
    fn skip_unexpected(&mut self, element: &Element<'_>, expected: &str) -> Result<(), Refusal> {
        if self.unknown_names == UnknownNames::Ignore {
            return Ok(self.reader.skip_element()?);
        }
        let root = self.root.name;
        let found = Quoted(element.name);
        Err(Refusal::invalid(format!(
            "{root} expects {expected} where it has the element {found}"
        )))
    }
}
