//! Sizes, durations and rates in the spellings that people use.

use std::{num::NonZeroU32, time::Duration};

/// Ten years: long enough for any setting, short enough for any timer.
const MAX_DURATION: Duration = Duration::from_secs(3650 * 86_400);

/// Splits `1.5 MiB` into its number and its unit.
fn number_and_unit<'t>(text: &'t str, example: &str) -> Result<(f64, &'t str), String> {
    let text = text.trim();
    let end = text
        .find(|c: char| !c.is_ascii_digit() && !"._,".contains(c))
        .unwrap_or(text.len());
    let (digits, unit) = text.split_at(end);
    if digits.contains(',') {
        return Err(format!(
            "the comma in `{text}` could mark thousands or decimals; write 1500 or 1.5"
        ));
    }
    let number = digits.replace('_', "").parse();
    Ok((
        number.map_err(|_| format!("`{text}` does not start with a number, as {example} does"))?,
        unit.trim(),
    ))
}

/// `kB`, `MB` and `GB` are powers of 1000; `KiB`, `MiB`, `GiB` and bare `K`, `M`, `G` of 1024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let (number, unit) = number_and_unit(text, "\"25MiB\"")?;
    let unit = unit.to_ascii_lowercase();
    // Only words have a plural: `30s` and `5ms` are durations.
    let singular = match unit.strip_suffix('s') {
        Some(word) if word.len() > 1 => word,
        _ => unit.as_str(),
    };
    let factor: u64 = match singular {
        "" | "b" | "byte" => 1,
        "kb" | "kilobyte" => 1000,
        "mb" | "megabyte" => 1000_u64.pow(2),
        "gb" | "gigabyte" => 1000_u64.pow(3),
        "tb" | "terabyte" => 1000_u64.pow(4),
        "k" | "ki" | "kib" => 1 << 10,
        "m" | "mi" | "mib" => 1 << 20,
        "g" | "gi" | "gib" => 1 << 30,
        "t" | "ti" | "tib" => 1 << 40,
        _ => {
            return Err(format!(
                "`{text}` is not a size such as \"512KiB\" or \"25MB\""
            ));
        }
    };
    Ok((number * factor as f64) as u64)
}

pub fn format_size(bytes: u64) -> String {
    let units = [("TiB", 40), ("GiB", 30), ("MiB", 20), ("KiB", 10)];
    match units.into_iter().find(|(_, shift)| bytes >> shift > 0) {
        Some((unit, shift)) => format!("{:.1} {unit}", bytes as f64 / (1_u64 << shift) as f64),
        None => format!("{bytes} B"),
    }
}

pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let (_, unit) = number_and_unit(text, "\"30s\"")?;
    if unit.is_empty() && text.trim() != "0" {
        return Err(format!(
            "`{text}` has no unit; write \"{}s\" for seconds",
            text.trim()
        ));
    }
    if unit == "M" {
        return Err(format!(
            "`{text}` could be minutes or months; write `min` or `months`"
        ));
    }
    let spelled = text
        .split_whitespace()
        .collect::<Vec<_>>()
        .join(" ")
        .to_lowercase();
    let duration = humantime::parse_duration(&spelled)
        .map_err(|_| format!("`{text}` is not a duration such as \"30s\", \"5m\" or \"3d\""))?;
    if duration > MAX_DURATION {
        return Err(format!("`{text}` is longer than ten years"));
    }
    Ok(duration)
}

/// The two largest units, such as `3h 20m`.
pub fn format_duration(duration: Duration) -> String {
    let seconds = duration.as_secs();
    let parts = [
        (seconds / 86_400, "d"),
        (seconds / 3600 % 24, "h"),
        (seconds / 60 % 60, "m"),
        (seconds % 60, "s"),
    ];
    let shown = parts
        .iter()
        .skip_while(|(count, _)| *count == 0)
        .take(2)
        .filter(|(count, _)| *count > 0);
    let text = shown
        .map(|(count, unit)| format!("{count}{unit}"))
        .collect::<Vec<_>>()
        .join(" ");
    if text.is_empty() {
        format!("{}ms", duration.as_millis())
    } else {
        text
    }
}

/// So many in each period.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rate {
    pub count: NonZeroU32,
    pub period: Duration,
}

impl Rate {
    pub fn interval(self) -> Duration {
        (self.period / self.count.get()).max(Duration::from_nanos(1))
    }
}

impl std::fmt::Display for Rate {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let unit = match self.period.as_secs() {
            1 => "s",
            60 => "m",
            _ => "h",
        };
        write!(f, "{}/{unit}", self.count)
    }
}

impl std::str::FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let wrong = || format!("`{text}` is not a rate such as \"100/s\", \"600/m\" or \"5000/h\"");
        let (number, unit) = number_and_unit(text, "\"100/s\"")?;
        let unit = unit.to_ascii_lowercase();
        let period = unit
            .strip_prefix('/')
            .or_else(|| unit.strip_prefix("per"))
            .ok_or_else(wrong)?;
        let seconds = match period.trim() {
            "s" | "sec" | "second" => 1,
            "m" | "min" | "minute" => 60,
            "h" | "hr" | "hour" => 3600,
            _ => return Err(wrong()),
        };
        let count = NonZeroU32::new(number as u32).filter(|count| f64::from(count.get()) == number);
        let count = count.ok_or_else(|| format!("`{text}` needs a whole number above zero"))?;
        Ok(Self {
            count,
            period: Duration::from_secs(seconds),
        })
    }
}

/// A steady rate, and how many may come at once.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RateLimit {
    pub rate: Rate,
    pub burst: NonZeroU32,
}

impl RateLimit {
    pub fn quota(self) -> governor::Quota {
        let steady = governor::Quota::with_period(self.rate.interval());
        // governor counts nanoseconds in 64 bits, which a huge burst at a slow rate would overflow.
        let most = (MAX_DURATION.as_nanos() / self.rate.interval().as_nanos())
            .min(self.burst.get().into());
        let burst = NonZeroU32::new(most as u32).unwrap_or(NonZeroU32::MIN);
        steady
            .unwrap_or(governor::Quota::per_second(self.rate.count))
            .allow_burst(burst)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usual_spellings_are_read() {
        for text in ["25MiB", "25 mib", "25M", "25Mi", "26214400", "25600 KiB"] {
            assert_eq!(parse_size(text), Ok(25 << 20), "{text}");
        }
        assert_eq!(parse_size("1.5 MB"), Ok(1_500_000));
        for text in ["90m", "1.5h", "1h 30m", "1h30m", "90 Minutes", "5400 s"] {
            assert_eq!(
                parse_duration(text),
                Ok(Duration::from_secs(5400)),
                "{text}"
            );
        }
        for text in ["60/m", "60 / min", "60 per minute"] {
            assert_eq!(
                text.parse::<Rate>().unwrap().interval(),
                Duration::from_secs(1),
                "{text}"
            );
        }
    }

    #[test]
    fn ambiguous_spellings_name_the_cause() {
        assert!(parse_size("1,500KB").unwrap_err().contains("comma"));
        assert!(parse_size("30s").unwrap_err().contains("not a size"));
        assert!(parse_duration("30").unwrap_err().contains("no unit"));
        assert!(
            parse_duration("5M")
                .unwrap_err()
                .contains("minutes or months")
        );
        assert!("0/s".parse::<Rate>().unwrap_err().contains("above zero"));
    }
}
