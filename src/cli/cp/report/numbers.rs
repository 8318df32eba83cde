//! Numbers, as rsync prints them.

#[derive(Clone, Copy)]
pub(super) enum Numbers {
    Digits,
    Commas,
    /// With a letter for each power of this base.
    Units(f64),
}

impl Numbers {
    /// Level 1 is rsync's usual one, and each `-h` adds one.
    pub fn at_level(level: usize) -> Self {
        [Self::Digits, Self::Commas, Self::Units(1000.0), Self::Units(1024.0)][level.min(3)]
    }

    /// A count, which never has a unit.
    pub fn count(self, number: u64) -> String {
        let mut digits = number.to_string();
        if !matches!(self, Self::Digits) {
            (1..digits.len()).rev().skip(2).step_by(3).for_each(|at| digits.insert(at, ','));
        }
        digits
    }

    pub fn size(self, bytes: u64) -> String {
        self.with_unit(bytes as f64).unwrap_or_else(|| self.count(bytes))
    }

    /// With two decimals, and no unit.
    pub fn ratio(self, ratio: f64) -> String {
        let hundredths = (ratio * 100.0).round() as u64;
        format!("{}.{:02}", self.count(hundredths / 100), hundredths % 100)
    }

    pub fn rate(self, rate: f64) -> String {
        self.with_unit(rate).unwrap_or_else(|| self.ratio(rate))
    }

    fn with_unit(self, number: f64) -> Option<String> {
        let Self::Units(base) = self else { return None };
        let (power, letter) = (1..)
            .zip("KMGTP".chars())
            .take_while(|(power, _)| number >= base.powi(*power))
            .last()?;
        Some(format!("{:.2}{letter}", number / base.powi(power)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_level_has_its_form() {
        let forms =
            |bytes| [0, 1, 2, 3].map(|level| Numbers::at_level(level).size(bytes)).join(" ");
        assert_eq!(forms(1_234_567), "1234567 1,234,567 1.23M 1.18M");
        assert_eq!(forms(1000), "1000 1,000 1.00K 1,000");
        assert_eq!(forms(999), "999 999 999 999");
        assert_eq!(Numbers::Commas.rate(123_456.789), "123,456.79");
    }
}
