//! A number of any size, and how it was spelled.

use std::fmt;
use std::sync::Arc;

/// Digits that tell any two 64-bit floats apart.
const FLOAT_DIGITS: usize = 17;
/// What JSON has no numbers for, as Python and JavaScript spell it and as YAML does.
const NOT_FINITE: [(&str, &str); 3] =
    [("Infinity", ".inf"), ("-Infinity", "-.inf"), ("NaN", ".nan")];

/// It displays as JSON, in one form for each value.
#[derive(Clone, Debug)]
pub(crate) struct Number {
    pub(crate) value: Numeric,
    /// The text that it was read from, unless that is sure to be how it displays.
    written: Option<Arc<str>>,
}

#[derive(Clone, Debug)]
pub(crate) enum Numeric {
    Int(i64),
    /// A finite number.
    Float(f64),
    /// The JSON text of a number that neither of those holds to the last digit.
    Other(Arc<str>),
}

impl Number {
    /// The number that is all of `text`, as JSON has it or as `Infinity`, `-Infinity` or `NaN`.
    pub(crate) fn from_json(text: &str) -> Option<Self> {
        let other = || Self { value: Numeric::Other(text.into()), written: None };
        let Some(parts) = Decimal::split(text).filter(|it| it.is_json(text)) else {
            return NOT_FINITE.iter().any(|word| word.0 == text).then(other);
        };
        if parts.is_integer() && text != "-0" {
            return Some(text.parse::<i64>().map_or_else(|_| other(), Self::from));
        }
        let (float, digits) = (text.parse::<f64>().ok()?, parts.significant_digits());
        Some(match digits <= FLOAT_DIGITS && float.is_finite() && (float != 0.0 || digits == 0) {
            true => Self { value: Numeric::Float(float), written: Some(text.into()) },
            false => other(),
        })
    }

    /// The number that a plain scalar is by the core schema of YAML 1.2.
    pub(crate) fn from_yaml(text: &str) -> Option<Self> {
        let in_radix = |digits: &str, radix| {
            let number = u128::from_str_radix(digits, radix).ok();
            number.filter(|_| !digits.starts_with('+')).map(|it| it.to_string())
        };
        let json = match (text.split_at_checked(2), text.strip_prefix('+').unwrap_or(text)) {
            (Some(("0x", digits)), _) => in_radix(digits, 16)?,
            (Some(("0o", digits)), _) => in_radix(digits, 8)?,
            (_, ".inf" | ".Inf" | ".INF") => "Infinity".into(),
            _ if matches!(text, "-.inf" | "-.Inf" | "-.INF") => "-Infinity".into(),
            _ if matches!(text, ".nan" | ".NaN" | ".NAN") => "NaN".into(),
            _ => Decimal::split(text)?.to_json(),
        };
        let number = Self::from_json(&json)?;
        Some(if json == text { number } else { Self { written: Some(text.into()), ..number } })
    }

    /// The text that it was read from.
    pub(crate) fn as_written(&self) -> String {
        self.written.as_deref().map_or_else(|| self.to_string(), String::from)
    }

    /// The text for a JSON document, which is as it was written if JSON allows that.
    pub(crate) fn spelled_for_json(&self) -> String {
        let written =
            self.written.as_deref().filter(|it| Self::from_json(it).as_ref() == Some(self));
        written.map_or_else(|| self.to_string(), String::from)
    }

    /// The text for a YAML document, likewise.
    pub(crate) fn spelled_for_yaml(&self) -> String {
        let written =
            self.written.as_deref().filter(|it| Self::from_yaml(it).as_ref() == Some(self));
        let json = written.map_or_else(|| self.to_string(), String::from);
        NOT_FINITE.iter().find(|word| word.0 == json).map_or(json, |word| word.1.into())
    }

    /// Whether a reader that has only 64-bit numbers gets it to the last digit.
    pub(crate) fn fits_64_bits(&self) -> bool {
        !matches!(&self.value, Numeric::Other(text) if text.parse::<u64>().is_err())
    }

    /// The nearest float, if it is written as one and is neither too large nor too small for one.
    pub(crate) fn as_float(&self) -> Option<f64> {
        match &self.value {
            Numeric::Int(_) => None,
            Numeric::Float(float) => Some(*float),
            Numeric::Other(text) => {
                Some(self.to_f64()).filter(|it| it.is_normal() && text.contains(['.', 'e', 'E']))
            }
        }
    }

    pub(crate) fn to_f64(&self) -> f64 {
        match &self.value {
            Numeric::Int(int) => *int as f64,
            Numeric::Float(float) => *float,
            Numeric::Other(text) => text.parse().unwrap_or(f64::NAN),
        }
    }
}

/// The parts of a number in decimal. The digits before or after the point may be left out.
struct Decimal<'a> {
    is_negative: bool,
    whole: &'a str,
    fraction: Option<&'a str>,
    /// The exponent with its `e`, or nothing.
    exponent: &'a str,
}

impl<'a> Decimal<'a> {
    fn split(text: &'a str) -> Option<Self> {
        let unsigned = |text: &'a str| text.strip_prefix(['-', '+']).unwrap_or(text);
        let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
        let rest = unsigned(text);
        let end = rest.bytes().position(|byte| matches!(byte, b'e' | b'E'));
        let (mantissa, exponent) = rest.split_at(end.unwrap_or(rest.len()));
        let (whole, fraction) =
            mantissa.split_once('.').map_or((mantissa, None), |it| (it.0, Some(it.1)));
        let is_valid = is_digits(whole)
            && fraction.is_none_or(is_digits)
            && !matches!(mantissa, "" | ".")
            && exponent.get(1..).map(unsigned).is_none_or(|it| !it.is_empty() && is_digits(it));
        is_valid.then_some(Self { is_negative: text.starts_with('-'), whole, fraction, exponent })
    }

    fn is_integer(&self) -> bool {
        self.fraction.is_none() && self.exponent.is_empty()
    }

    /// Whether JSON allows `text`, whose parts these are.
    fn is_json(&self, text: &str) -> bool {
        let has_extra_zero = self.whole.len() > 1 && self.whole.starts_with('0');
        !(text.starts_with('+')
            || self.whole.is_empty()
            || has_extra_zero
            || self.fraction == Some(""))
    }

    fn significant_digits(&self) -> usize {
        let fraction = self.fraction.unwrap_or_default();
        match (self.whole.trim_start_matches('0'), fraction.trim_end_matches('0')) {
            (whole, "") => whole.trim_end_matches('0').len(),
            ("", fraction) => fraction.trim_start_matches('0').len(),
            (whole, fraction) => whole.len() + fraction.len(),
        }
    }

    fn to_json(&self) -> String {
        let or_zero = |digits: &'a str| if digits.is_empty() { "0" } else { digits };
        let whole = or_zero(self.whole.trim_start_matches('0'));
        let has_sign = self.is_negative && !(self.is_integer() && whole == "0");
        let (point, fraction) = self.fraction.map_or(("", ""), |digits| (".", or_zero(digits)));
        [if has_sign { "-" } else { "" }, whole, point, fraction, self.exponent].concat()
    }
}

impl From<i64> for Number {
    fn from(int: i64) -> Self {
        Self { value: Numeric::Int(int), written: None }
    }
}

impl From<f64> for Number {
    fn from(float: f64) -> Self {
        let value = match float {
            _ if float.is_finite() => Numeric::Float(float),
            f64::INFINITY => Numeric::Other("Infinity".into()),
            f64::NEG_INFINITY => Numeric::Other("-Infinity".into()),
            _ => Numeric::Other("NaN".into()),
        };
        Self { value, written: None }
    }
}

impl PartialEq for Number {
    fn eq(&self, other: &Self) -> bool {
        match (&self.value, &other.value) {
            (Numeric::Int(a), Numeric::Int(b)) => a == b,
            (Numeric::Float(a), Numeric::Float(b)) => a.to_bits() == b.to_bits(),
            (Numeric::Other(a), Numeric::Other(b)) => a == b,
            _ => false,
        }
    }
}

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.value {
            Numeric::Int(int) => int.fmt(f),
            Numeric::Float(float) => serde_json::Number::from_f64(*float).ok_or(fmt::Error)?.fmt(f),
            Numeric::Other(text) => text.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plain_scalar_is_a_number_by_the_core_schema_alone() {
        let numbers = "07=7 +1=1 -0=0 0x1F=31 0o17=15 .5=0.5 5.=5.0 3.10=3.1 1e3=1000.0 -.INF=-Infinity \
            .NaN=NaN 7e013608=7e013608 1e-999=1e-999 01267650600228229401496703205376=1267650600228229401496703205376";
        for (text, json) in numbers.split_whitespace().filter_map(|pair| pair.split_once('=')) {
            let number = Number::from_yaml(text).unwrap();
            assert_eq!((&*number.to_string(), &*number.as_written()), (json, text));
        }
        for text in "2023_01 0b11 -0x1 0x 0x+1 1:30 . + e5 1e 1.2.3 inf NaN -.nan é1".split(' ') {
            assert_eq!(Number::from_yaml(text), None, "{text}");
        }
    }
}
