//! The value of a setting, as each of the types that it can have.

use tsn_profiles::Nanos;
use tsn_ptp::{LogInterval, Span};

use super::{Assignment, Mistake};

impl Assignment {
    pub(super) fn wrong(&self, wanted: &str) -> Mistake {
        (self.line, format!("{} cannot be {:?}", self.key, self.value), format!("write {wanted}"))
    }

    pub(super) fn unknown(&self, known: &[&str]) -> Mistake {
        let nearest = known.iter().min_by_key(|known| strsim::levenshtein(&self.key, known));
        (
            self.line,
            format!("unknown key {:?}", self.key),
            format!("did you mean {:?}?", nearest.unwrap_or(&"")),
        )
    }

    pub(super) fn integer<T: TryFrom<i64>>(&self, least: i64, most: i64) -> Result<T, Mistake> {
        let text = self.value.trim().to_ascii_lowercase();
        let number = text
            .strip_prefix("0x")
            .map_or_else(|| text.parse(), |digits| i64::from_str_radix(digits, 16))
            .ok();
        let number = number
            .filter(|number| (least..=most).contains(number))
            .and_then(|number| T::try_from(number).ok());
        number.ok_or_else(|| self.wrong(&format!("a whole number from {least} to {most}")))
    }

    pub(super) fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T, Mistake> {
        let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(self.value.trim()));
        found.map(|(_, value)| *value).ok_or_else(|| {
            self.wrong(&choices.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(" or "))
        })
    }

    pub(super) fn flag(&self) -> Result<bool, Mistake> {
        self.choice(&[("true", true), ("false", false)])
    }

    pub(super) fn interval(&self) -> Result<LogInterval, Mistake> {
        let (least, most) = LogInterval::RANGE.into_inner();
        self.choice(&[("off", LogInterval::STOP)])
            .or_else(|_| self.integer(least.into(), most.into()).map(LogInterval))
    }

    pub(super) fn span(&self) -> Result<Span, Mistake> {
        let text = self.value.trim();
        let (sign, size) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
        let nanos = size.parse::<Nanos>().ok().and_then(|size| i64::try_from(size.0).ok());
        nanos
            .map(|nanos| Span::from_nanos(sign * nanos))
            .ok_or_else(|| self.wrong(r#"a time with its unit, such as "800ns""#))
    }

    pub(super) fn threshold(&self) -> Result<Option<Span>, Mistake> {
        self.choice(&[("never", None)]).or_else(|_| {
            let positive = self.span().ok().filter(|span| span.nanos() > 0);
            positive.map(Some).ok_or_else(|| self.wrong(r#"a time such as "20us", or "never""#))
        })
    }
}
