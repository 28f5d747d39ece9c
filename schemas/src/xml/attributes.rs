//! The attributes of one tag.
//!
//! quick-xml's own iterator accepts `<` in values, any character in names, and attributes that touch.

use std::borrow::Cow;
use std::collections::HashSet;

use quick_xml::XmlVersion;
use quick_xml::events::attributes::Attribute;
use quick_xml::name::QName;

use super::{SyntaxError, find_illegal, is_space, local_name, name_length};
use crate::Quoted;

const SCHEMA_NAMESPACE: &str = "http://www.w3.org/2001/XMLSchema-instance";

/// Names and unescaped values. Namespace declarations, `xml:` attributes and those of XML Schema
/// are passed over.
#[derive(Clone, Debug)]
pub struct Attributes<'a> {
    pub(super) rest: &'a str,
    /// Where the tag's text ends in the document.
    pub(super) end: usize,
    /// No value in the tag needs unescaping or can be wrong.
    pub(super) verbatim: bool,
    /// The rest is known to have no name twice.
    pub(super) checked: bool,
    /// The prefix that stands for XML Schema's instance namespace here, if that is not `xsi`.
    pub(super) schema_prefix: Option<&'a str>,
}

impl<'a> Attributes<'a> {
    /// Checks all that are left.
    pub(super) fn check(mut self) -> Result<(), SyntaxError> {
        let mut seen = HashSet::with_hasher(foldhash::fast::RandomState::default());
        loop {
            let offset = self.offset();
            match self.next_qualified()? {
                None => return Ok(()),
                Some((name, _)) if seen.insert(name) => {}
                Some((name, _)) => {
                    return Err(SyntaxError::new(
                        offset,
                        format!("the attribute {} is given twice", Quoted(name)),
                    ));
                }
            }
        }
    }

    /// The schema's prefix once this tag's own declarations count. Mistakes are reported later.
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
    fn is_about_xml(&self, name: &str) -> bool {
        let has_prefix = |prefix: &str| {
            name.strip_prefix(prefix)
                .is_some_and(|rest| rest.starts_with(':'))
        };
        name.starts_with('x')
            && (name == "xmlns" || ["xmlns", "xml", "xsi"].into_iter().any(has_prefix))
            || self.schema_prefix.is_some_and(has_prefix)
    }

    /// Callers refuse a repeat among the attributes that they get. This finds one among those that they never see.
    #[cold]
    fn check_once(&mut self, from: &'a str) -> Result<(), SyntaxError> {
        if std::mem::replace(&mut self.checked, true) {
            return Ok(());
        }
        Self {
            rest: from,
            ..*self
        }
        .check()
        .inspect_err(|_| self.rest = "")
    }

    /// The next attribute, with the prefix of its name.
    #[inline]
    fn next_qualified(&mut self) -> Result<Option<(&'a str, Cow<'a, str>)>, SyntaxError> {
        let (text, bytes) = (self.rest, self.rest.as_bytes());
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
        let value = if self.verbatim {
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
        match (Attribute {
            key: QName(name),
            value: raw.into(),
        })
        .normalized_value(XmlVersion::Explicit1_0)
        {
            Ok(value) if find_illegal(&value).is_none() => Ok(value),
            Ok(_) => Err(self.fail(at, "XML does not allow a character in the value of", name)),
            Err(_) => Err(self.fail(
                at,
                "write &amp; for & (or mend the entity) in the value of",
                name,
            )),
        }
    }

    #[cold]
    fn fail(&mut self, at: usize, cause: &str, subject: &str) -> SyntaxError {
        let offset = self.end - std::mem::take(&mut self.rest).len() + at;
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
            return match self.next_qualified().transpose()? {
                Ok((name, _)) if self.is_about_xml(name) => match self.check_once(from) {
                    Ok(()) => continue,
                    Err(error) => Some(Err(error)),
                },
                Ok((name, value)) => Some(Ok((local_name(name), value))),
                Err(error) => Some(Err(error)),
            };
        }
    }
}
