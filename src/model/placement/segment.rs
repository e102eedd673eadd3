//! Turns any value into one path segment, so that two different values never share a scope.
//!
//! Scopes are named like this, so the spelling is fixed. An ordinary value stays as it is. In any other, each
//! byte of a character that a segment cannot hold is written as `%` and two hex digits.

use std::fmt::Write;

use unicode_normalization::is_nfc;

use crate::model::facts::names;
use crate::model::identity::secret;

/// No escape can give these, since one always has two hex digits after its `%`.
const EMPTY: &str = "%";
const HASHED: &str = "%%";
/// How much of an overlong value is kept before its hash.
const KEPT_BYTES: usize = 160;

pub fn encode(value: &str) -> String {
    if value.is_empty() {
        return EMPTY.into();
    }
    let is_reserved = matches!(value, "." | ".." | "*");
    let inner = value.len() - value.trim_start().len()..value.trim_end().len();
    let must_escape =
        |at: usize, c: char| is_reserved || c == '/' || c == '%' || c.is_control() || !inner.contains(&at);
    // Paths are compared in NFC, which would merge this value with its composed form.
    let escaped = Some(escape(value, must_escape)).filter(|text| text.is_ascii() || (is_nfc(value) && is_nfc(text)));
    let escaped = escaped.unwrap_or_else(|| escape(value, |at, c| must_escape(at, c) || !c.is_ascii()));
    if escaped.len() <= names::MAX_BYTES {
        return escaped;
    }
    let kept: String = escaped.chars().take_while(char::is_ascii).take(KEPT_BYTES).collect();
    format!("{kept}{HASHED}{}", secret::fingerprint(value))
}

fn escape(value: &str, must_escape: impl Fn(usize, char) -> bool) -> String {
    let mut escaped = String::with_capacity(value.len());
    for (at, c) in value.char_indices() {
        if must_escape(at, c) {
            c.encode_utf8(&mut [0; 4]).bytes().for_each(|byte| _ = write!(escaped, "%{byte:02X}"));
        } else {
            escaped.push(c);
        }
    }
    escaped
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Decoded {
    Value(String),
    /// The value was too long, and only its hash is here.
    Unknown,
    /// No value is spelled like this.
    Nothing,
}

pub fn decode(segment: &str) -> Decoded {
    if segment.contains(HASHED) {
        return Decoded::Unknown;
    }
    let unescaped = || {
        let mut pieces = segment.split('%');
        let mut bytes = pieces.next()?.as_bytes().to_vec();
        for piece in pieces.filter(|_| segment != EMPTY) {
            let (digits, rest) = piece.split_at_checked(2)?;
            bytes.push(u8::from_str_radix(digits, 16).ok()?);
            bytes.extend(rest.bytes());
        }
        String::from_utf8(bytes).ok().filter(|value| !value.contains('\0') && encode(value) == segment)
    };
    unescaped().map_or(Decoded::Nothing, Decoded::Value)
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::model::facts::path::Path;

    #[test]
    fn ordinary_values_keep_their_spelling() {
        for value in ["7", "-7", "Acme Inc", "a.b", "caf\u{e9}", "user:a@example.com"] {
            assert_eq!(encode(value), value);
        }
        assert_eq!(["a/b", "..", " a", "", "5%"].map(encode), ["a%2Fb", "%2E%2E", "%20a", "%", "5%25"]);
    }

    #[test]
    fn any_value_is_one_segment_of_its_own() {
        const PIECES: [&str; 13] = ["a", "A", "/", ".", "*", "%", "2F", " ", "\u{a0}", "\n", "\u{e9}", "e", "\u{301}"];
        let (mut random, mut seen) = (fastrand::Rng::with_seed(3), HashMap::new());
        for round in 0..20_000 {
            let piece = |_| PIECES[random.usize(..PIECES.len())].repeat([1, 1, 1, 1, 1, 1, 90][random.usize(..7)]);
            let value: String = (0..round % 6).map(piece).collect();
            let segment = encode(&value);
            assert_eq!(Path::parse(&segment).unwrap().segments(), std::slice::from_ref(&segment));
            assert!([Decoded::Value(value.clone()), Decoded::Unknown].contains(&decode(&segment)));
            assert_eq!(seen.entry(segment).or_insert(value.clone()), &value);
        }
    }
}
