//! XML for tests, read by a parser that shares no code with the product.

use std::collections::BTreeMap;

/// An element and all that is in it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Element {
    /// Its name.
    pub name: String,
    /// Its attributes.
    pub attributes: BTreeMap<String, String>,
    /// The elements in it.
    pub children: Vec<Element>,
    /// Its text, up to the first child.
    pub text: String,
}

impl Element {
    /// Reads a document, which must be well-formed UTF-8.
    #[track_caller]
    pub fn parse(bytes: impl AsRef<[u8]>) -> Self {
        let text = str::from_utf8(bytes.as_ref()).unwrap();
        let document = roxmltree::Document::parse(text)
            .unwrap_or_else(|error| panic!("{error} in {text:.500}"));
        Self::from_node(document.root_element())
    }

    fn from_node(node: roxmltree::Node<'_, '_>) -> Self {
        Self {
            name: node.tag_name().name().into(),
            attributes: node
                .attributes()
                .map(|attribute| (attribute.name().into(), attribute.value().into()))
                .collect(),
            children: node
                .children()
                .filter(roxmltree::Node::is_element)
                .map(Self::from_node)
                .collect(),
            text: node.text().unwrap_or_default().into(),
        }
    }

    /// One attribute.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.attributes.get(name).map(String::as_str)
    }

    /// One attribute of every child, each of which must have it.
    #[track_caller]
    pub fn column(&self, name: &str) -> Vec<String> {
        self.children
            .iter()
            .map(|child| {
                child
                    .get(name)
                    .unwrap_or_else(|| panic!("no {name} in {child:?}"))
                    .into()
            })
            .collect()
    }
}

/// Writes an element with these attributes around `content`.
pub fn tag(name: &str, attributes: &[(&str, &str)], content: &str) -> String {
    let escape = |value: &str| -> String {
        value
            .chars()
            .map(|c| {
                if "<&'\t\n\r".contains(c) {
                    format!("&#{};", u32::from(c))
                } else {
                    c.into()
                }
            })
            .collect()
    };
    let attributes: String = attributes
        .iter()
        .map(|(name, value)| format!(" {name}='{}'", escape(value)))
        .collect();
    format!("<{name}{attributes}>{content}</{name}>")
}
