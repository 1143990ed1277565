use std::fmt;
use std::str::FromStr;

use crate::Error;

/// Each level has four numbers: `INFO`, `INFO2`, `INFO3` and `INFO4`.
const LEVELS: [&str; 6] = ["TRACE", "DEBUG", "INFO", "WARN", "ERROR", "FATAL"];
const STEPS: usize = 4;
/// What logging libraries call some of them.
const OTHER_NAMES: [(&str, &str); 4] =
    [("INFORMATION", "INFO"), ("WARNING", "WARN"), ("SEVERE", "ERROR"), ("CRITICAL", "FATAL")];

/// One of OpenTelemetry's 24 severities, from `TRACE` to `FATAL4`. It is read from such a name or from its number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Severity(u8);

impl Severity {
    /// `None` unless the number is from 1 to 24.
    pub fn from_number(number: i32) -> Option<Self> {
        (1..=24).contains(&number).then_some(Self(number as u8))
    }

    /// From 1 to 24.
    pub fn number(self) -> u8 {
        self.0
    }

    /// That of a record. Its text counts only if it has no number.
    pub(crate) fn of(number: i32, text: &str) -> Option<Self> {
        Self::from_number(number).or_else(|| Self::from_name(text))
    }

    fn from_name(name: &str) -> Option<Self> {
        let name = name.trim().to_ascii_uppercase();
        let name = OTHER_NAMES.iter().find(|(other, _)| *other == name).map_or(&*name, |(_, own)| own);
        let level = LEVELS.iter().position(|level| name.starts_with(level))?;
        let step = ["", "2", "3", "4"].iter().position(|step| *step == &name[LEVELS[level].len()..])?;
        Some(Self((level * STEPS + step + 1) as u8))
    }
}

impl FromStr for Severity {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Self::of(text.trim().parse().unwrap_or(0), text).ok_or_else(|| {
            Error::Query("a severity is trace, debug, info, warn, error or fatal, or a number from 1 to 24".into())
        })
    }
}

impl fmt::Display for Severity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let index = usize::from(self.0 - 1);
        match index % STEPS {
            0 => f.write_str(LEVELS[index / STEPS]),
            step => write!(f, "{}{}", LEVELS[index / STEPS], step + 1),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::otlp::logs::v1::SeverityNumber;

    #[test]
    fn names_and_numbers_are_those_of_otlp() {
        for number in 1..=24 {
            let severity: Severity = number.to_string().parse().unwrap();
            assert_eq!(format!("SEVERITY_NUMBER_{severity}"), SeverityNumber::try_from(number).unwrap().as_str_name());
            assert_eq!(severity.to_string().to_lowercase().parse::<Severity>().unwrap(), severity);
        }
        assert_eq!(" Warning".parse::<Severity>().unwrap().number(), 13);
        for text in ["", "0", "25", "info5", "errors", "é"] {
            assert!(text.parse::<Severity>().is_err(), "{text}");
        }
    }
}
