//! The shape that all messages share: a root with options, holding items that have fields.

use std::borrow::Cow;
use std::marker::PhantomData;

use crate::field::{MOST_FIELDS, check_size};
use crate::xml::{self, Element, Node, Reader};
use crate::{Field, Item, Quoted, Refusal, Syntax};

/// Which fields of an item to write, and in which of the two styles.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape<F> {
    fields: u16,
    as_elements: bool,
    kind: PhantomData<F>,
}

impl<F: Field> Shape<F> {
    /// These fields, as attributes.
    pub fn of(fields: &[F]) -> Self {
        fields.iter().fold(
            Self {
                fields: 0,
                as_elements: false,
                kind: PhantomData,
            },
            |shape, field| shape.with(*field),
        )
    }

    /// The same with one more field.
    #[inline]
    pub fn with(self, field: F) -> Self {
        Self {
            fields: self.fields | 1 << field.index(),
            ..self
        }
    }

    /// Whether the field is among them.
    #[inline]
    pub fn has(self, field: F) -> bool {
        self.fields & 1 << field.index() != 0
    }

    pub(crate) fn fields(self) -> impl Iterator<Item = F> {
        F::ALL.iter().copied().filter(move |field| self.has(*field))
    }

    pub(crate) fn is_empty(self) -> bool {
        self.fields == 0
    }

    /// Appends `item` in this shape. A field that it has no value for is left out.
    pub fn write(self, out: &mut String, item: &impl Item<Field = F>) {
        out.push('<');
        out.push_str(F::ELEMENT);
        if self.as_elements {
            out.push('>');
        }
        for field in self.fields() {
            match item.get(field) {
                Some(value) if self.as_elements => write_element(out, field.name(), &value),
                Some(value) => xml::write_attribute(out, field.name(), &value),
                None => {}
            }
        }
        if self.as_elements {
            out.extend(["</", F::ELEMENT, ">"])
        } else {
            out.push_str("/>")
        }
    }
}

pub(crate) fn write_element(out: &mut String, name: &str, value: &str) {
    out.extend(["<", name, ">"]);
    xml::escape_into(out, value);
    out.extend(["</", name, ">"]);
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

/// What to do with a name that is not known. Requests refuse it, and replies may come from a newer peer.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Unknown {
    Refuse,
    Ignore,
}

/// One item as it was written.
pub(crate) struct Row<'a, F> {
    values: [Cow<'a, str>; MOST_FIELDS],
    pub(crate) given: Shape<F>,
    /// Fields marked `match="false"`. Their value reads as `*`.
    pub(crate) unmatched: Shape<F>,
    pub(crate) syntax: Option<Syntax>,
}

impl<'a, F: Field> Row<'a, F> {
    fn empty() -> Self {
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

    /// Refuses `syntax` and `match="false"` on an item that is to be stored.
    #[inline]
    pub(crate) fn refuse_pattern_marks(&self) -> Result<(), Refusal> {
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
    fn clear(&mut self) {
        (self.given, self.unmatched, self.syntax) = (Shape::of(&[]), Shape::of(&[]), None);
    }

    /// Leaves anything that could be a mistake to [`Row::set`], which says what is wrong.
    #[inline]
    fn set_plain(&mut self, name: &str, value: &'a str) -> Option<()> {
        let field = F::from_name(name)
            .filter(|field| !self.given.has(*field) && value.len() <= field.limit())?;
        self.given = self.given.with(field);
        self.values[field.index()] = value.into();
        Some(())
    }

    #[inline]
    fn set(&mut self, name: &str, value: Cow<'a, str>, unknown: Unknown) -> Result<(), Refusal> {
        let Some(field) = F::from_name(name) else {
            return self.set_other(name, &value, unknown);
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

    fn set_other(&mut self, name: &str, value: &str, unknown: Unknown) -> Result<(), Refusal> {
        match (name, unknown) {
            (_, Unknown::Ignore) => Ok(()),
            ("syntax", _) => match self.syntax.replace(value.parse()?) {
                None => Ok(()),
                Some(_) => Err(Refusal::invalid("syntax is given twice")),
            },
            _ => {
                let known = F::ALL
                    .iter()
                    .map(|field| field.name())
                    .collect::<Vec<_>>()
                    .join(", ");
                Err(Refusal::invalid(format!(
                    "{} has no field {}; its fields are {known}",
                    F::ELEMENT,
                    Quoted(name)
                )))
            }
        }
    }
}

/// A message that has been read up to its root.
pub(crate) struct Message<'a> {
    pub(crate) root: Element<'a>,
    reader: Reader<'a>,
    unknown: Unknown,
}

impl<'a> Message<'a> {
    pub(crate) fn open(text: &'a str, unknown: Unknown) -> Result<Self, Refusal> {
        let (reader, root) = Reader::open(text)?;
        Ok(Self {
            root,
            reader,
            unknown,
        })
    }

    /// The root's attributes, in the order of `names`.
    pub(crate) fn options<const N: usize>(
        &self,
        names: [&str; N],
    ) -> Result<[Option<Cow<'a, str>>; N], Refusal> {
        let mut values = [const { None }; N];
        for attribute in self.root.attributes.clone() {
            let (name, value) = attribute?;
            let problem = match names.iter().position(|known| *known == name) {
                Some(_)
                    if value.len() > crate::limits::FIELD_BYTES
                        && self.unknown == Unknown::Refuse =>
                {
                    return Err(Refusal::too_large(format!(
                        "the option {name} is longer than 64 KiB"
                    )));
                }
                Some(at) if values[at].replace(value).is_none() => continue,
                Some(_) => "is given twice".to_owned(),
                None if self.unknown == Unknown::Ignore => continue,
                None if N == 0 => "is unknown; this command has no options".to_owned(),
                None => format!("is unknown; this command has {}", names.join(", ")),
            };
            return Err(Refusal::invalid(format!(
                "the option {} of {} {problem}",
                Quoted(name),
                self.root.name
            )));
        }
        Ok(values)
    }

    /// Reads the rest of the message, and gives each item to `each`.
    pub(crate) fn rows<F: Field>(
        &mut self,
        mut each: impl FnMut(&Row<'a, F>) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let mut row = Row::empty();
        let mut empty = true;
        loop {
            row.clear();
            if !self
                .reader
                .plain_element(F::ELEMENT, |name, value| row.set_plain(name, value))
            {
                let Some(element) = self.child()? else { break };
                if element.name != F::ELEMENT {
                    self.unexpected(&element, F::ELEMENT)?;
                    continue;
                }
                self.fill(&mut row, element)?;
            }
            empty = false;
            each(&row)?;
        }
        if empty && self.unknown == Unknown::Refuse {
            return Err(Refusal::invalid(format!(
                "{} needs at least one {} element",
                self.root.name,
                F::ELEMENT
            )));
        }
        Ok(())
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
        self.fill(&mut row, self.root.clone())?;
        Ok(row)
    }

    /// Reads the rest of a message that has no items.
    pub(crate) fn finish(&mut self) -> Result<(), Refusal> {
        while let Some(element) = self.child()? {
            self.unexpected(&element, "no element")?;
        }
        Ok(())
    }

    #[inline]
    fn fill<F: Field>(
        &mut self,
        row: &mut Row<'a, F>,
        element: Element<'a>,
    ) -> Result<(), Refusal> {
        row.clear();
        for attribute in element.attributes {
            let (name, value) = attribute?;
            row.set(name, value, self.unknown)?;
        }
        while let Some(field) = self.child()? {
            self.field_element(field, row)?;
        }
        Ok(())
    }

    fn field_element<F: Field>(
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
                _ if self.unknown == Unknown::Ignore => {}
                (other, _) => {
                    let (name, other) = (Quoted(name), Quoted(other));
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
                Node::Open(inner) => self.unexpected(&inner, "text")?,
                Node::Close => break,
            }
        }
        if let (Some(false), Some(field)) = (matched, F::from_name(name)) {
            row.unmatched = row.unmatched.with(field);
            value = "*".into();
        }
        row.given.as_elements = true;
        row.set(name, value, self.unknown)
    }

    /// The next element in the open one, or `None` at its end.
    #[inline]
    fn child(&mut self) -> Result<Option<Element<'a>>, Refusal> {
        loop {
            match self.reader.node()? {
                Node::Open(element) => return Ok(Some(element)),
                Node::Close => return Ok(None),
                Node::Text(text)
                    if self.unknown == Unknown::Ignore || text.trim_ascii().is_empty() => {}
                Node::Text(text) => {
                    let (root, text) = (self.root.name, Quoted(text.trim_ascii()));
                    return Err(Refusal::invalid(format!(
                        "{root} holds the text {text} outside any field"
                    )));
                }
            }
        }
    }

    fn unexpected(&mut self, element: &Element<'_>, expected: &str) -> Result<(), Refusal> {
        if self.unknown == Unknown::Ignore {
            return Ok(self.reader.skip_element()?);
        }
        let (root, found) = (self.root.name, Quoted(element.name));
        Err(Refusal::invalid(format!(
            "{root} expects {expected} where it has the element {found}"
        )))
    }
}

pub(crate) fn parse_flag(name: &str, value: Option<&str>, default: bool) -> Result<bool, Refusal> {
    match value.map(str::trim_ascii) {
        None => Ok(default),
        Some("true" | "1") => Ok(true),
        Some("false" | "0") => Ok(false),
        Some(other) => Err(Refusal::invalid(format!(
            "{name} must be true or false, not {}",
            Quoted(other)
        ))),
    }
}

pub(crate) fn parse_number<T: std::str::FromStr>(
    name: &str,
    value: &str,
    expected: &str,
) -> Result<T, Refusal> {
    value
        .trim_ascii()
        .parse()
        .map_err(|_| Refusal::invalid(format!("{name} must be {expected}, not {}", Quoted(value))))
}
