//! A pull reader that accepts only well-formed documents.

use std::borrow::Cow;
use std::io::BufRead;

use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesRef, Event};

use super::chars::{find_illegal, is_legal, is_space, local_name, name_length};
use super::{Attributes, SyntaxError};
use crate::{Quoted, limits};

/// One step through a document. An empty element gives `Open` and then `Close`.
#[derive(Debug)]
pub enum Node<'a> {
    /// An element begins.
    Open(Element<'a>),
    /// A piece of an element's text, unescaped.
    Text(Cow<'a, str>),
    /// The innermost element ends.
    Close,
}

/// A start tag.
#[derive(Clone, Debug)]
pub struct Element<'a> {
    /// The name, without a namespace prefix.
    pub name: &'a str,
    /// The tag's attributes, which are checked as they are read.
    pub attributes: Attributes<'a>,
    /// Where the tag starts in the document.
    pub offset: usize,
}

/// Where the reader is while it is outside the root element.
#[derive(Clone, Copy, PartialEq)]
enum Outside {
    BeforeRoot,
    AfterRoot,
}

/// Reads one document, borrowing from its text.
pub struct Reader<'a> {
    text: &'a str,
    tokens: quick_xml::Reader<&'a [u8]>,
    /// The names of the open elements, outermost first. Only the first `depth` are valid.
    open_names: [&'a str; limits::NESTING],
    /// For each open element, the prefix that stands for XML Schema's instance namespace.
    schema_prefixes: [Option<&'a str>; limits::NESTING],
    depth: usize,
    /// Whether the last node opened an element such as `<a/>`, so that the next node is its
    /// `Close`.
    in_empty_element: bool,
}

impl<'a> Reader<'a> {
    /// Reads up to the root's start tag. The whole document is known to be well-formed only once
    /// [`Reader::node`] has closed the root.
    pub fn open(text: &'a str) -> Result<(Self, Element<'a>), SyntaxError> {
        if let Some((offset, c)) = find_illegal(text) {
            return Err(SyntaxError::new(
                offset,
                format!("XML does not allow the character U+{:04X}", u32::from(c)),
            ));
        }
        // quick-xml would skip this mark without counting it, which would shift every offset.
        if text.starts_with('\u{feff}') {
            return Err(SyntaxError::new(0, "there is a second byte-order mark"));
        }
        let mut tokens = quick_xml::Reader::from_str(text);
        tokens.config_mut().check_end_names = false;
        tokens.config_mut().allow_unmatched_ends = true;
        tokens.config_mut().check_comments = true;
        let mut reader = Self {
            text,
            tokens,
            open_names: [""; _],
            schema_prefixes: [None; _],
            depth: 0,
            in_empty_element: false,
        };
        match reader.skip_outside_root(Outside::BeforeRoot)? {
            Some(root) => Ok((reader, root)),
            None => Err(reader.fail("there is no XML element")),
        }
    }

    /// The next node inside the root, or the root's own `Close`.
    #[inline]
    pub fn node(&mut self) -> Result<Node<'a>, SyntaxError> {
        if self.in_empty_element {
            self.in_empty_element = false;
            return self.close_element();
        }
        loop {
            return match self.token()? {
                Event::Start(tag) => self.open_element(tag.len(), false).map(Node::Open),
                Event::Empty(tag) => self.open_element(tag.len(), true).map(Node::Open),
                Event::End(tag) if self.depth > 0 && *tag == *self.open_names[self.depth - 1] => {
                    self.close_element()
                }
                Event::Text(text) if text.contains("]]>") => {
                    Err(self.fail("write ]]&gt; for ]]> in text"))
                }
                Event::Text(text) => Ok(Node::Text(text.xml10_content())),
                Event::CData(text) => Ok(Node::Text(text.xml10_content())),
                Event::GeneralRef(entity) => self.entity(&entity).map(Node::Text),
                Event::Comment(_) | Event::PI(_) => continue,
                Event::Decl(_) | Event::DocType(_) => {
                    Err(self.fail("a declaration must come before the root element"))
                }
                Event::End(tag) => Err(self.unclosed(&format!("the end tag {}", Quoted(&tag)))),
                Event::Eof => Err(self.unclosed("the text ends")),
            };
        }
    }

    /// Tries the [fast path](super::fast_path) on the next element, and returns whether that has
    /// read the element. Call it only directly after a tag.
    ///
    /// `each` is called with each attribute. It must return `None` for a name that it does not know
    /// or has already seen, since nothing else checks the names.
    #[inline]
    pub(crate) fn try_plain_element(
        &mut self,
        name: &str,
        each: impl FnMut(&'a str, &'a str) -> Option<()>,
    ) -> bool {
        if self.in_empty_element || self.depth == limits::NESTING {
            return false;
        }
        let Some(length) = super::fast_path::read(&self.text[self.offset()..], name, each) else {
            return false;
        };
        self.tokens.stream().consume(length);
        true
    }

    /// Reads past the end of the innermost open element, checking all that is in it.
    pub fn skip_element(&mut self) -> Result<(), SyntaxError> {
        let depth = self.depth;
        while self.depth >= depth.max(1) {
            if let Node::Open(element) = self.node()? {
                element.attributes.check()?;
            }
        }
        Ok(())
    }

    /// How far the document has been read.
    pub fn offset(&self) -> usize {
        self.tokens.buffer_position() as usize
    }

    #[inline]
    fn token(&mut self) -> Result<Event<'a>, SyntaxError> {
        self.tokens.read_event().map_err(|error| {
            let cause = error.to_string();
            SyntaxError::new(
                self.tokens.error_position() as usize,
                &cause[..cause.floor_char_boundary(200)],
            )
        })
    }

    /// Skips the comments and declarations around the root. It returns the root, or `None` at the
    /// end of the text.
    fn skip_outside_root(&mut self, side: Outside) -> Result<Option<Element<'a>>, SyntaxError> {
        let is_before_root = side == Outside::BeforeRoot;
        loop {
            let start = self.offset();
            let cause = match self.token()? {
                Event::Eof => return Ok(None),
                Event::Start(tag) if is_before_root => {
                    return self.open_element(tag.len(), false).map(Some);
                }
                Event::Empty(tag) if is_before_root => {
                    return self.open_element(tag.len(), true).map(Some);
                }
                Event::Comment(_) | Event::PI(_) => continue,
                Event::Text(text) if text.bytes().all(is_space) => continue,
                Event::Decl(_) if is_before_root => continue,
                Event::DocType(text) if is_before_root && !declares_anything(&text) => continue,
                Event::DocType(_) => "a DOCTYPE may not declare anything; remove it",
                Event::Start(_) | Event::Empty(_) | Event::Decl(_) => {
                    "there is more than one root element"
                }
                _ => "expected XML, but there is text outside the root element",
            };
            let blank = self.text.as_bytes()[start..]
                .iter()
                .take_while(|byte| is_space(**byte))
                .count();
            return Err(SyntaxError::new(start + blank, cause));
        }
    }

    /// Opens the tag that was just read, which has `length` bytes between its brackets.
    #[inline]
    fn open_element(&mut self, length: usize, is_empty: bool) -> Result<Element<'a>, SyntaxError> {
        let end = self.offset() - 1 - usize::from(is_empty);
        let tag = &self.text[end - length..end];
        let offset = end - length - 1;
        let (name, rest) = tag.split_at(name_length(tag.as_bytes()));
        if name.is_empty() {
            return Err(SyntaxError::new(
                offset,
                format!("{} is not an element name", Quoted(tag)),
            ));
        }
        let Some(slot) = self.open_names.get_mut(self.depth) else {
            return Err(SyntaxError::new(
                offset,
                format!("elements are nested more than {} deep", limits::NESTING),
            ));
        };
        *slot = name;
        self.in_empty_element = is_empty;
        let is_verbatim = !rest.bytes().fold(false, |found, byte| {
            found | (byte < b' ') | (byte == b'&') | (byte == b'<')
        });
        let mut attributes = Attributes {
            rest,
            end,
            is_verbatim,
            has_unique_names: false,
            schema_prefix: self
                .depth
                .checked_sub(1)
                .and_then(|parent| self.schema_prefixes[parent]),
        };
        if rest.contains("xmlns:") {
            attributes.schema_prefix = attributes.clone().declared_schema_prefix();
        }
        self.schema_prefixes[self.depth] = attributes.schema_prefix;
        self.depth += 1;
        Ok(Element {
            name: local_name(name),
            attributes,
            offset,
        })
    }

    #[inline]
    fn close_element(&mut self) -> Result<Node<'a>, SyntaxError> {
        self.depth -= 1;
        if self.depth == 0 {
            self.skip_outside_root(Outside::AfterRoot)?;
        }
        Ok(Node::Close)
    }

    fn entity(&self, entity: &BytesRef<'_>) -> Result<Cow<'a, str>, SyntaxError> {
        match (resolve_xml_entity(entity), entity.resolve_char_ref()) {
            (Some(text), _) => Ok(text.into()),
            (_, Ok(Some(c))) if is_legal(c) => Ok(c.to_string().into()),
            _ => Err(self.fail(&format!(
                "{} is not an entity or character that XML allows",
                Quoted(entity)
            ))),
        }
    }

    /// Reports that the innermost element is not closed. The error points at the start tag, which
    /// is where a forgotten `/` belongs.
    #[cold]
    fn unclosed(&self, found: &str) -> SyntaxError {
        let name = self.open_names[self.depth.saturating_sub(1)];
        let offset = name.as_ptr().addr() - self.text.as_ptr().addr() - 1;
        SyntaxError::new(
            offset,
            format!("the element {} is not closed before {found}", Quoted(name)),
        )
    }

    #[cold]
    fn fail(&self, cause: &str) -> SyntaxError {
        SyntaxError::new(self.offset(), cause)
    }
}

/// Checks that `text` is a well-formed document, and gives the name of its root.
pub fn root_name(text: &str) -> Result<&str, SyntaxError> {
    let (mut reader, root) = Reader::open(text)?;
    let name = root.name;
    root.attributes.check()?;
    reader.skip_element()?;
    Ok(name)
}

/// Whether a DOCTYPE has an internal subset, which could define entities.
fn declares_anything(doctype: &str) -> bool {
    // The quoted name of a file may hold a bracket too.
    let mut quote = None;
    let starts_subset = |c| {
        match quote {
            None if c == '"' || c == '\'' => quote = Some(c),
            Some(open) if open == c => quote = None,
            _ => {}
        }
        quote.is_none() && c == '['
    };
    doctype
        .split_once(starts_subset)
        .is_some_and(|(_, subset)| subset.trim_ascii() != "]")
}
