//! `${VAR}` and `${VAR:-default}` in TOML strings. `$${` stands for a literal `${`.

use crate::base::Map;
use crate::base::invalid::{Fault, Invalid, Parsed};
use crate::base::masking::mask;

/// Each default can be tried alone for this many variables in one value.
const MAX_ALTERNATIVES: usize = 8;

/// The expanded text, and what to try should it be invalid: each default alone, then all of them.
pub fn expand(text: &str, environment: &Map<String, String>) -> Parsed<(String, Vec<String>)> {
    let expanded = substitute(text, environment, |_| false)?;
    let variables = text.matches("${").count().min(MAX_ALTERNATIVES);
    let alone = (0..variables).map(|chosen| substitute(text, environment, |position| position == chosen));
    let mut fallbacks: Vec<String> = alone.chain([substitute(text, environment, |_| true)]).flatten().collect();
    fallbacks.retain(|fallback| *fallback != expanded);
    Ok((expanded, fallbacks))
}

fn substitute(text: &str, environment: &Map<String, String>, use_default: impl Fn(usize) -> bool) -> Parsed<String> {
    let mut pieces = text.split("${");
    let mut literal = pieces.next().unwrap_or_default();
    let mut expanded = literal.to_owned();
    for (position, piece) in pieces.enumerate() {
        if literal.ends_with('$') {
            expanded.push('{');
            literal = piece;
        } else {
            let unclosed = || Fault::SyntaxError.because("a ${ is never closed", "add the }, or write $${ for text");
            let (inner, rest) = piece.split_once('}').ok_or_else(unclosed)?;
            let (name, default) = inner.split_once(":-").map_or((inner, None), |(name, default)| (name, Some(default)));
            // A secret that was made from a file often has that file's line ending.
            let value = environment.get(name).map(|value| value.trim_end_matches(['\r', '\n']));
            let value = value.filter(|value| default.is_none() || !(value.trim().is_empty() || use_default(position)));
            expanded += value.or(default).ok_or_else(|| unset(name))?;
            literal = rest;
        }
        expanded += literal;
    }
    Ok(expanded)
}

/// What is no usual name may be a default after a mistyped `:-`, or the middle of a password.
fn unset(name: &str) -> Invalid {
    let is_in = |case: fn(&u8) -> bool| name.bytes().all(|byte| case(&byte) || byte.is_ascii_digit() || byte == b'_');
    if (is_in(u8::is_ascii_uppercase) || is_in(u8::is_ascii_lowercase)) && mask(name) == name {
        let remedy = format!("set it, or give a default as in ${{{name}:-value}}");
        return Fault::MissingRequired.because(format!("the variable {name} is not set"), remedy);
    }
    let remedy = "write ${NAME} or ${NAME:-default} and set it, or write $${ for text";
    Fault::MissingRequired.because("the variable between ${ and } is not set", remedy)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn each_default_is_a_fallback() {
        let environment = [("A", "x"), ("B", "2"), ("EMPTY", "")].map(|(k, v)| (k.to_owned(), v.to_owned()));
        let environment = environment.into_iter().collect();
        let (text, fallbacks) = expand("${A:-10}/${B:-1}${EMPTY:-min} $${A}", &environment).unwrap();
        assert_eq!(text, "x/2min ${A}");
        assert_eq!(fallbacks, ["10/2min ${A}", "x/1min ${A}", "10/1min ${A}"]);
        assert_eq!(expand("${UNSET}", &environment).unwrap_err().fault, Fault::MissingRequired);
    }

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn a_variables_value_is_not_expanded_again(value in "[${}A:-]{0,8}") {
            let environment = [("A".to_owned(), value.clone())].into_iter().collect();
            prop_assert_eq!(expand("<${A}${A}>", &environment).unwrap().0, format!("<{value}{value}>"));
        }
    }
}
