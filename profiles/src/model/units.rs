//! Times, rates and sizes.

use std::fmt;
use std::iter::Sum;
use std::ops::{Add, AddAssign, Mul};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Why a value is not what was wanted.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{cause}; {help}")]
pub struct ValueError {
    pub(crate) cause: String,
    pub(crate) help: String,
}

impl ValueError {
    pub(crate) fn new(cause: impl Into<String>, help: impl Into<String>) -> Self {
        Self { cause: cause.into(), help: help.into() }
    }

    /// What is wrong.
    pub fn cause(&self) -> &str {
        &self.cause
    }

    /// What to do about it.
    pub fn help(&self) -> &str {
        &self.help
    }
}

macro_rules! quantity {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub u64);

        impl Add for $name {
            type Output = Self;
            fn add(self, other: Self) -> Self {
                Self(self.0.saturating_add(other.0))
            }
        }

        impl AddAssign for $name {
            fn add_assign(&mut self, other: Self) {
                *self = *self + other;
            }
        }

        impl Mul<u64> for $name {
            type Output = Self;
            fn mul(self, times: u64) -> Self {
                Self(self.0.saturating_mul(times))
            }
        }

        impl Sum for $name {
            fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
                parts.fold(Self(0), Add::add)
            }
        }
    };
}

quantity! {
    /// A length of time in nanoseconds. As text it carries a unit: `125us`, `1.5ms`.
    Nanos
}
quantity! {
    /// Bits a second. As text it carries a unit: `100Mbit/s`, `2.5G`.
    BitRate
}
quantity! {
    /// A size in bytes.
    Bytes
}

const NANOS_PER_SECOND: u128 = 1_000_000_000;

impl Nanos {
    pub(crate) const fn micros(micros: u64) -> Self {
        Self(micros * 1_000)
    }

    pub(crate) fn saturating_sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }

    pub(crate) fn gcd(self, other: Self) -> Self {
        let (mut a, mut b) = (self.0, other.0);
        while b != 0 {
            (a, b) = (b, a % b);
        }
        Self(a)
    }

    pub(crate) fn rounded_up_to(self, step: Self) -> Self {
        step * self.0.div_ceil(step.0)
    }

    /// The least common multiple of two non-zero times. It saturates.
    pub(crate) fn lcm(self, other: Self) -> Self {
        self * (other.0 / self.gcd(other).0)
    }
}

impl From<Nanos> for std::time::Duration {
    fn from(time: Nanos) -> Self {
        Self::from_nanos(time.0)
    }
}

/// `size` in bits, times 10⁹, over `divisor`, rounded up: a time from a rate, or a rate from a time.
fn bit_nanos_over(size: Bytes, divisor: u64) -> u64 {
    if let Some(product) = size.0.checked_mul(8 * NANOS_PER_SECOND as u64) {
        return product.div_ceil(divisor.max(1));
    }
    let quotient = (u128::from(size.0) * 8 * NANOS_PER_SECOND).div_ceil(u128::from(divisor.max(1)));
    u64::try_from(quotient).unwrap_or(u64::MAX)
}

impl BitRate {
    /// How long `size` takes at this rate, rounded up.
    pub fn time_of(self, size: Bytes) -> Nanos {
        Nanos(bit_nanos_over(size, self.0))
    }

    /// The rate of `size` every `interval`, rounded up.
    pub(crate) fn of(size: Bytes, interval: Nanos) -> Self {
        Self(bit_nanos_over(size, interval.0))
    }
}

/// Splits `1.5 ms` into its number and its lower-case unit.
fn split_unit(text: &str) -> (&str, String) {
    let text = text.trim();
    let end = text.find(|c: char| !c.is_ascii_digit() && !"._,".contains(c)).unwrap_or(text.len());
    (&text[..end], text[end..].trim().to_lowercase())
}

/// Whether `mark` stands as it would in `1,500`, which is a thousand times more in English than in German.
pub(crate) fn may_group_thousands(number: &str, mark: char) -> bool {
    number.split_once(mark).is_some_and(|(whole, rest)| {
        (1..=3).contains(&whole.len()) && !whole.starts_with('0') && rest.len() == 3
    })
}

/// A whole number as people and spreadsheets write it: `1500`, `1,500`, `1 500`, `1500.00`, `1.5E+03` or `0x5dc`.
pub(crate) fn whole_number(text: &str) -> Result<Option<i64>, ValueError> {
    let text = text.trim();
    if let Ok(number) = text.parse() {
        return Ok(Some(number));
    }
    if let Some(digits) = text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        return Ok(i64::from_str_radix(digits, 16).ok());
    }
    if text.ends_with("000") && [',', '.'].into_iter().any(|mark| may_group_thousands(text, mark)) {
        return Err(ValueError::new(
            format!("the mark in {text:?} may be for decimals or thousands"),
            "write it without the mark",
        ));
    }
    let grouped = |text: &str| {
        let mark = text.chars().find(|c| !c.is_ascii_digit()).unwrap_or(' ');
        let (first, rest) = text.split_once(mark).unwrap_or((text, ""));
        let is_sound = ",. _'\u{2019}\u{a0}\u{202f}".contains(mark)
            && !first.starts_with('0')
            && (1..=3).contains(&first.len());
        text.parse().ok().or_else(|| {
            text.replace(mark, "")
                .parse()
                .ok()
                .filter(|_| is_sound && rest.split(mark).all(|group| group.len() == 3))
        })
    };
    let without_zeros = || text.trim_end_matches('0').strip_suffix([',', '.']).and_then(grouped);
    let scientific = || {
        let number: f64 = text.replace(',', ".").parse().ok().filter(|_| text.contains(['e', 'E']))?;
        (number.fract() == 0.0 && number.abs() < 1e15).then_some(number as i64)
    };
    Ok(grouped(text).or_else(without_zeros).or_else(scientific))
}

/// A decimal number times `scale`, exactly.
fn scaled(number: &str, scale: u64, text: &str, help: &str) -> Result<u64, ValueError> {
    if may_group_thousands(number, ',') {
        return Err(ValueError::new(
            format!("the comma in {text:?} may mark decimals or thousands"),
            "write it without the comma",
        ));
    }
    let number = number.replace('_', "");
    let (whole, fraction) = number.split_once(['.', ',']).unwrap_or((&number, ""));
    let fraction = fraction.trim_end_matches('0');
    let fail = |cause: &str| ValueError::new(format!("{text:?} {cause}"), help);
    let digits: u64 = format!("{whole}{fraction}").parse().map_err(|_| fail("has no usable number"))?;
    let divisor = 10u128.checked_pow(fraction.len() as u32).ok_or_else(|| fail("is too fine"))?;
    let product = u128::from(digits) * u128::from(scale);
    if product % divisor != 0 {
        return Err(fail("is too fine"));
    }
    u64::try_from(product / divisor).map_err(|_| fail("is too large"))
}

impl FromStr for Nanos {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        const HELP: &str = r#"write whole nanoseconds with ns, us, ms or s, as in "125us" or "1.5ms""#;
        let (number, unit) = split_unit(text);
        let scale = match unit.as_str() {
            "ns" | "nsec" => 1,
            "us" | "usec" | "\u{b5}s" | "\u{3bc}s" => 1_000,
            "ms" | "msec" => 1_000_000,
            "s" | "sec" => 1_000_000_000,
            "" if number == "0" => 1,
            "" => return Err(ValueError::new(format!("{text:?} has no unit"), HELP)),
            _ => return Err(ValueError::new(format!("{text:?} is not a time"), HELP)),
        };
        scaled(number, scale, text, HELP).map(Self)
    }
}

impl FromStr for BitRate {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        const HELP: &str = r#"write bits a second with a unit, as in "100Mbit/s" or "2.5Gbit/s""#;
        let (number, unit) = split_unit(text);
        // A capital B means bytes, so the short forms count only in lower case.
        let suffixes: &[&str] =
            if text.contains('B') { &["bit/s", "bit"] } else { &["bit/s", "bit", "bps", "b/s"] };
        let prefix = suffixes.iter().find_map(|suffix| unit.strip_suffix(suffix)).unwrap_or(&unit);
        let scale = match prefix {
            "" if !unit.is_empty() => 1,
            "k" => 1_000,
            "m" => 1_000_000,
            "g" => 1_000_000_000,
            _ => return Err(ValueError::new(format!("{text:?} is not a bit rate"), HELP)),
        };
        scaled(number, scale, text, HELP).map(Self)
    }
}

/// Writes `value` exactly, in the largest of `units` that it reaches. Each is 1000 times the last.
fn write_scaled(f: &mut fmt::Formatter<'_>, value: u64, units: [&str; 4]) -> fmt::Result {
    let step = (value.max(1).ilog10() / 3).min(3);
    let scale = 1000u64.pow(step);
    let digits = format!("{}.{:0width$}", value / scale, value % scale, width = 3 * step as usize);
    f.pad(&format!("{}{}", digits.trim_end_matches('0').trim_end_matches('.'), units[step as usize]))
}

impl fmt::Display for Nanos {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_scaled(f, self.0, ["ns", "us", "ms", "s"])
    }
}

impl fmt::Display for BitRate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_scaled(f, self.0, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s"])
    }
}

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes", self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_read_exactly() {
        for (text, nanos) in [
            ("1.5ms", 1_500_000),
            (" 125 µs", 125_000),
            ("0", 0),
            ("1_000NS", 1_000),
            ("1,5ms", 1_500_000),
            ("0,125 ms", 125_000),
        ] {
            assert_eq!(text.parse(), Ok(Nanos(nanos)), "{text}");
        }
        for text in ["5", "1.5ns", "ms", "-1ms", "1,500ms", "1.2.3s", "99999999999s", ""] {
            assert!(text.parse::<Nanos>().is_err(), "{text}");
        }
    }

    #[test]
    fn whole_numbers_are_read_unless_they_may_be_two() {
        for text in
            ["1500", "1,500", "1.500", "1 500", "1'500", "1500.0", "1500,00", "1,500.00", "0x5dc", "1,5E+03"]
        {
            assert_eq!(whole_number(text), Ok(Some(1_500)), "{text}");
        }
        assert_eq!(whole_number("2,000,000"), Ok(Some(2_000_000)));
        assert!(whole_number("1,000").is_err() && whole_number("128.000").is_err());
        for text in ["1,5", "0.500", "1,50,0", "1e-3", "", "."] {
            assert_eq!(whole_number(text), Ok(None), "{text}");
        }
    }

    #[test]
    fn rates_in_bytes_are_not_taken_for_bits() {
        for text in ["1G", "1000 Mbit/s", "1Gbps", "1 GBit/s"] {
            assert_eq!(text.parse(), Ok(BitRate(1_000_000_000)), "{text}");
        }
        for text in ["1000", "125MB/s", "125MBps"] {
            assert!(text.parse::<BitRate>().is_err(), "{text}");
        }
    }

    #[test]
    fn printed_times_read_back() {
        assert_eq!(Nanos(100_000).to_string(), "100us");
        for nanos in [0, 10, 999, 1_000, 1_001, 145_020, 2_000_000, 60_000_000_001, u64::MAX] {
            assert_eq!(Nanos(nanos).to_string().parse(), Ok(Nanos(nanos)));
        }
    }
}
