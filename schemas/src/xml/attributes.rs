//! Reading the attributes of one tag.
//!
//! quick-xml's own iterator is not used, since it accepts `<` in values, any character in names,
//! and attributes with no space between them.

use std::borrow::Cow;
use std::collections::HashSet;

use quick_xml::XmlVersion;
use quick_xml::events::attributes::Attribute;
use quick_xml::name::QName;

use super::SyntaxError;
use super::chars::{find_illegal, is_space, local_name, name_length};
use crate::Quoted;

const SCHEMA_NAMESPACE: &str = "http://www.w3.org/2001/XMLSchema-instance";

/// An iterator over a tag's attribute names and unescaped values. It skips namespace declarations,
/// `xml:` attributes and the attributes of XML Schema.
///
/// It does not look for a repeat among the names that it yields. The caller must refuse those.
#[derive(Clone, Debug)]
pub struct Attributes<'a> {
    /// The part of the tag that has not been read yet.
    pub(super) rest: &'a str,
    /// Where the tag's text ends in the document.
    pub(super) end: usize,
    /// Whether the tag is free of `&`, `<` and control characters, so that its values need no
    /// unescaping and no check.
    pub(super) is_verbatim: bool,
    /// Whether `rest` has already been checked for repeated names.
    pub(super) has_unique_names: bool,
    /// The prefix that stands for XML Schema's instance namespace here, if that is not `xsi`.
    pub(super) schema_prefix: Option<&'a str>,
}

impl<'a> Attributes<'a> {
    /// Checks the syntax of the remaining attributes, and that no name is repeated.
    pub(super) fn check(mut self) -> Result<(), SyntaxError> {
        let mut seen = HashSet::with_hasher(foldhash::fast::RandomState::default());
        loop {
            let offset = self.offset();
            let Some((name, _)) = self.next_qualified()? else {
                return Ok(());
            };
            let is_new = seen.insert(name);
            if !is_new {
                let cause = format!("the attribute {} is given twice", Quoted(name));
                return Err(SyntaxError::new(offset, cause));
            }
        }
    }

    /// Returns the prefix of XML Schema's namespace after this tag's own declarations. A syntax
    /// error is ignored here, and is reported when the attributes are read.
    #[cold]
    pub(super) fn declared_schema_prefix(mut self) -> Option<&'a str> {
        let mut prefix = self.schema_prefix;
        while let Ok(Some((name, namespace))) = self.next_qualified() {
            match name.strip_prefix("xmlns:") {
                Some(declared) if namespace == SCHEMA_NAMESPACE => prefix = Some(declared),
                Some(declared) if prefix == Some(declared) => prefix = None,
                _ => {}
            }
        }
        prefix
    }

    #[inline]
    fn is_xml_metadata(&self, name: &str) -> bool {
        let has_prefix = |prefix: &str| {
            name.strip_prefix(prefix)
                .is_some_and(|rest| rest.starts_with(':'))
        };
        name.starts_with('x')
            && (name == "xmlns" || ["xmlns", "xml", "xsi"].into_iter().any(has_prefix))
            || self.schema_prefix.is_some_and(has_prefix)
    }

    /// Checks the attributes in `from` for a repeated name, once for each tag. A caller cannot find
    /// a repeat among the attributes that are skipped.
    #[cold]
    fn check_unique_names(&mut self, from: &'a str) -> Result<(), SyntaxError> {
        if self.has_unique_names {
            return Ok(());
        }
        self.has_unique_names = true;
        let outcome = Self {
            rest: from,
            ..*self
        }
        .check();
        if outcome.is_err() {
            self.rest = "";
        }
        outcome
    }

    /// Reads the next attribute, and keeps the namespace prefix of its name.
    #[inline]
    fn next_qualified(&mut self) -> Result<Option<(&'a str, Cow<'a, str>)>, SyntaxError> {
        let text = self.rest;
        let bytes = text.as_bytes();
        let skip_space = |from: usize| {
            from + bytes[from..]
                .iter()
                .take_while(|byte| is_space(**byte))
                .count()
        };

        let name_start = skip_space(0);
        if name_start == bytes.len() {
            return Ok(None);
        }
        let name_end = name_start + name_length(&bytes[name_start..]);
        if name_start == 0 || name_end == name_start {
            return Err(self.fail(
                name_start,
                "expected white space and an attribute name at",
                &text[name_start..],
            ));
        }
        let name = &text[name_start..name_end];
        let equals = skip_space(name_end);
        if bytes.get(equals) != Some(&b'=') {
            return Err(self.fail(equals, "expected = after the attribute", name));
        }
        let open = skip_space(equals + 1);
        let length = match bytes.get(open) {
            Some(quote @ (b'"' | b'\'')) => memchr::memchr(*quote, &bytes[open + 1..]),
            _ => None,
        };
        let Some(length) = length else {
            return Err(self.fail(open, "expected straight quotes around the value of", name));
        };
        let raw = &text[open + 1..open + 1 + length];
        let value = if self.is_verbatim {
            raw.into()
        } else {
            self.unescape(name, raw, open)?
        };
        self.rest = &text[open + length + 2..];
        Ok(Some((name, value)))
    }

    fn unescape(
        &mut self,
        name: &'a str,
        raw: &'a str,
        at: usize,
    ) -> Result<Cow<'a, str>, SyntaxError> {
        if raw.contains('<') {
            return Err(self.fail(at, "write &lt; for < in the value of", name));
        }
        let attribute = Attribute {
            key: QName(name),
            value: raw.into(),
        };
        match attribute.normalized_value(XmlVersion::Explicit1_0) {
            Ok(value) if find_illegal(&value).is_none() => Ok(value),
            Ok(_) => Err(self.fail(at, "XML does not allow a character in the value of", name)),
            Err(_) => Err(self.fail(
                at,
                "write &amp; for & (or mend the entity) in the value of",
                name,
            )),
        }
    }

    /// Ends the iteration, and returns an error for the offset `at` in `rest`.
    #[cold]
    fn fail(&mut self, at: usize, cause: &str, subject: &str) -> SyntaxError {
        let offset = self.end - self.rest.len() + at;
        self.rest = "";
        SyntaxError::new(offset, format!("{cause} {}", Quoted(subject)))
    }

    /// Where the next attribute starts in the document.
    pub fn offset(&self) -> usize {
        self.end - self.rest.trim_ascii_start().len()
    }
}

impl<'a> Iterator for Attributes<'a> {
    type Item = Result<(&'a str, Cow<'a, str>), SyntaxError>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let from = self.rest;
            let (name, value) = match self.next_qualified() {
                Ok(attribute) => attribute?,
                Err(error) => return Some(Err(error)),
            };
            if !self.is_xml_metadata(name) {
                return Some(Ok((local_name(name), value)));
            }
            if let Err(error) = self.check_unique_names(from) {
                return Some(Err(error));
            }
        }
    }
}
