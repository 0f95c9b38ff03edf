//! How much a JSON text would take to hold, measured before it is parsed.

use super::invalid::{Fault, Parsed};

const MAX_DEPTH: usize = 128;
/// A parsed value takes up to some hundred bytes, however short its text is.
const MAX_VALUES: usize = 1_000_000;

/// Right for valid JSON. The parser refuses the rest.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Extent {
    depth: usize,
    /// Inside the outermost one. An empty list or object counts as if it held one.
    values: usize,
}

impl Extent {
    pub fn of(text: &[u8]) -> Self {
        let (mut extent, mut depth, mut is_in_string) = (Self::default(), 0_usize, false);
        let mut bytes = text.iter();
        while let Some(byte) = bytes.next() {
            match byte {
                b'"' => is_in_string = !is_in_string,
                b'\\' => drop(bytes.next()),
                _ if is_in_string => {}
                b'[' | b'{' => {
                    depth += 1;
                    extent.depth = extent.depth.max(depth);
                    extent.values += 1;
                }
                b']' | b'}' => depth = depth.saturating_sub(1),
                b',' => extent.values += 1,
                _ => {}
            }
        }
        extent
    }

    pub fn check_depth(&self) -> Parsed<()> {
        if self.depth > MAX_DEPTH {
            let cause = format!("the JSON is nested deeper than the limit of {MAX_DEPTH}");
            return Err(Fault::SyntaxError.because(cause, "flatten it"));
        }
        Ok(())
    }

    /// Whether it may be parsed all at once.
    pub fn check(&self) -> Parsed<()> {
        if self.values > MAX_VALUES {
            let cause = format!("the JSON holds more than the limit of {MAX_VALUES} values");
            return Err(Fault::RangeError.because(cause, "send it in parts"));
        }
        self.check_depth()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::Value;

    use super::*;

    fn of_parsed(value: &Value) -> Extent {
        let inner: Vec<Extent> = match value {
            Value::Array(items) => items.iter().map(of_parsed).collect(),
            Value::Object(fields) => fields.values().map(of_parsed).collect(),
            _ => return Extent::default(),
        };
        Extent {
            depth: 1 + inner.iter().map(|one| one.depth).max().unwrap_or(0),
            values: inner.len().max(1) + inner.iter().map(|one| one.values).sum::<usize>(),
        }
    }

    fn any_value() -> impl Strategy<Value = Value> {
        let text = || r#"[\[\]{},"\\a]{0,5}"#;
        prop_oneof![text().prop_map(Value::from), any::<i8>().prop_map(Value::from)].prop_recursive(
            5,
            40,
            4,
            move |inner| {
                prop_oneof![
                    prop::collection::vec(inner.clone(), 0..4).prop_map(Value::from),
                    prop::collection::vec((text(), inner), 0..4).prop_map(Value::from_iter),
                ]
            },
        )
    }

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn the_measure_agrees_with_the_parsed_value(value in any_value()) {
            prop_assert_eq!(Extent::of(value.to_string().as_bytes()), of_parsed(&value));
        }
    }
}
