//! The structure that `sss.conf` and the rules file share: a root that holds a flat list of
//! elements.

use std::path::Path;

use sss_schemas::Quoted;
use sss_schemas::xml::{self, Element, Node, Reader, SyntaxError};

use crate::ConfigError;

/// What is wrong, and at which byte of the text.
struct Mistake {
    offset: usize,
    cause: String,
}

impl From<SyntaxError> for Mistake {
    fn from(error: SyntaxError) -> Self {
        Self {
            offset: error.offset(),
            cause: error.to_string(),
        }
    }
}

/// Calls `each` with the start tag and the whole text of every child of the element `root`. An
/// error of `each` is reported with the line of that child.
pub(crate) fn read(
    bytes: &[u8],
    path: &Path,
    root: &str,
    each: impl FnMut(Element<'_>, &str) -> Result<(), String>,
) -> Result<(), ConfigError> {
    let report = |text: &[u8], Mistake { offset, cause }| {
        let before = &text[..offset.min(text.len())];
        let count = |ending: u8| before.iter().filter(|byte| **byte == ending).count();
        ConfigError::Mistake {
            path: path.to_owned(),
            line: 1 + count(b'\n').max(count(b'\r')),
            cause,
        }
    };
    let text = xml::decode(bytes).map_err(|error| report(bytes, error.into()))?;
    read_children(&text, root, each).map_err(|mistake| report(text.as_bytes(), mistake))
}

fn read_children(
    text: &str,
    root_name: &str,
    mut each: impl FnMut(Element<'_>, &str) -> Result<(), String>,
) -> Result<(), Mistake> {
    // Checking all the XML first lets callers ignore errors when they read attributes.
    xml::root_name(text)?;
    let (mut reader, root) = Reader::open(text)?;
    if root.name != root_name {
        return Err(Mistake {
            offset: root.offset,
            cause: format!("the root must be <{root_name}>, not {}", Quoted(root.name)),
        });
    }
    if let Some((name, _)) = root.attributes.clone().next().transpose()? {
        return Err(Mistake {
            offset: root.offset,
            cause: format!("<{root_name}> takes no attribute, but has {}", Quoted(name)),
        });
    }
    loop {
        let start = reader.offset();
        match reader.node()? {
            Node::Close => return Ok(()),
            Node::Text(words) if words.trim().is_empty() => {}
            Node::Text(words) => {
                let line = words.trim().lines().next().unwrap_or_default();
                let start = start + text[start..reader.offset()].rfind(line).unwrap_or(0);
                let advice = "a comment is written <!-- like this -->";
                return Err(Mistake {
                    offset: start,
                    cause: format!("unexpected text {}; {advice}", Quoted(line)),
                });
            }
            Node::Open(element) => {
                let start = element.offset;
                reader.skip_element()?;
                each(element, &text[start..reader.offset()]).map_err(|cause| Mistake {
                    offset: start,
                    cause,
                })?;
            }
        }
    }
}

pub(crate) fn check_access_is_empty(element: &str) -> Result<(), String> {
    if has_content(element) {
        return Err("the parts of <access> are attributes, so it can have no content".into());
    }
    Ok(())
}

/// Whether the text of an element has anything but white space between its tags.
pub(crate) fn has_content(element: &str) -> bool {
    let Ok((mut reader, _)) = Reader::open(element) else {
        return false;
    };
    loop {
        match reader.node() {
            Ok(Node::Text(text)) if text.trim().is_empty() => {}
            other => return !matches!(other, Ok(Node::Close)),
        }
    }
}
