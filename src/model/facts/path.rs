//! Scope paths: `/`-separated, case-sensitive, compared in Unicode NFC.

use serde_json::Value;
use unicode_normalization::UnicodeNormalization;

use super::error::{Result, check_limit, invalid, quoted};
use super::{json, names};

pub const MAX_LEVELS: usize = 64;
pub const MAX_BYTES: usize = 2_500;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Path(Vec<String>);

impl Path {
    pub fn parse(text: &str) -> Result<Self> {
        // NFC shrinks text to no less than a quarter, so longer input need not be normalised to be refused.
        check_size(0, text.len() / 4)?;
        let text: String = text.trim_matches('/').nfc().collect();
        if text.is_empty() {
            return Ok(Self::default());
        }
        check_size(text.split('/').count(), text.len())?;
        text.split('/').map(segment).collect::<Result<_>>().map(Self)
    }

    /// A region may end in `/*`, which adds nothing to its meaning.
    pub fn parse_region(text: &str) -> Result<Self> {
        match text.trim_matches('/') {
            "*" => Ok(Self::default()),
            _ => Self::parse(text.trim_end_matches('/').strip_suffix("/*").unwrap_or(text)),
        }
    }

    /// Turns `{"org":"acme","agent":"planner"}` into `org/acme/agent/planner`.
    pub fn from_json(text: &str) -> Result<Self> {
        check_size(0, text.len() / 32)?;
        let mut segments = Vec::new();
        for (key, value) in json::parse::<json::Members<Value>>("path", text)?.0 {
            let value = match value {
                Value::String(text) => text,
                Value::Number(number) => number.to_string(),
                _ => return Err(invalid(format!("the value of {} is not a string or a number", quoted(&key)))),
            };
            segments.extend([segment(&key)?, segment(&value)?]);
        }
        Self::parse(&segments.join("/"))
    }

    pub fn segments(&self) -> &[String] {
        &self.0
    }

    pub fn covers(&self, other: &Self) -> bool {
        other.0.starts_with(&self.0)
    }
}

impl std::fmt::Display for Path {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&self.0.join("/"))
    }
}

pub fn check_size(levels: usize, bytes: usize) -> Result<()> {
    check_limit(levels, MAX_LEVELS, "levels in the scope tree")?;
    check_limit(bytes, MAX_BYTES, "bytes in a path")
}

fn segment(text: &str) -> Result<String> {
    names::check("path segment", text)?;
    if matches!(text, "." | ".." | "*") || text.contains('/') {
        return Err(invalid(format!("{} cannot be a path segment", quoted(text))));
    }
    Ok(text.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn covers(region: &str, path: &str) -> bool {
        Path::parse_region(region).unwrap().covers(&Path::parse(path).unwrap())
    }

    #[test]
    fn regions_cover_segment_by_segment() {
        assert!(covers("org/acme", "/org/acme/x/") && covers("org/acme/*", "org/acme") && covers("", "a"));
        assert!(covers("/*", "a") && covers("caf\u{e9}", "cafe\u{301}/x"));
        assert!(!covers("org/acme", "org/acme2") && !covers("org/acme", "org") && !covers("org", "Org"));
    }

    #[test]
    fn bad_segments_are_refused() {
        for text in ["a//b", "a/./b", "a/..", "a/*", "a/ b", "a\n"] {
            assert!(Path::parse(text).is_err(), "{text:?}");
        }
    }

    #[test]
    fn json_keeps_its_order_and_cannot_add_levels() {
        assert_eq!(Path::from_json(r#"{"org":"acme","agent":7}"#).unwrap().to_string(), "org/acme/agent/7");
        assert!(Path::from_json(r#"{"org":"a/b"}"#).is_err());
    }
}
