//! The methods that frameworks take in place of the one on the request line.

use http::Method;

use super::{Ambiguous, form};
use crate::base::head::RequestHead;

pub const OVERRIDE_FIELDS: [&str; 3] = ["x-http-method-override", "x-http-method", "x-method-override"];
const OVERRIDE_PARAMETERS: [&str; 3] = ["_method", "_httpmethod", "x-http-method-override"];
const MAX_OVERRIDES: usize = 3;

pub(super) fn add_from_field(overrides: &mut Vec<Method>, head: &RequestHead, value: &[u8]) -> Result<(), Ambiguous> {
    // Repeated lines may have been joined on the way.
    for (count, name) in value.split(|byte| *byte == b',').enumerate() {
        let method = Method::from_bytes(&name.trim_ascii().to_ascii_uppercase()).ok();
        overrides.extend(method.filter(|method| *method != head.method && !overrides.contains(method)));
        if count.max(overrides.len()) > MAX_OVERRIDES {
            return Err(Ambiguous("The request names too many methods"));
        }
    }
    Ok(())
}

pub(super) fn add_from_form(overrides: &mut Vec<Method>, head: &RequestHead, form: &[u8]) -> Result<(), Ambiguous> {
    for (name, value) in form::lenient_pairs(form, OVERRIDE_PARAMETERS[0].len()) {
        if OVERRIDE_PARAMETERS.iter().any(|known| form::is_spelling_of(&name, known)) {
            add_from_field(overrides, head, form::decode(value).as_bytes())?;
        }
    }
    Ok(())
}
