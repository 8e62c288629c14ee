//! Tables, JSON and progress. Text from senders and upstreams never reaches a terminal raw.

use std::{
    fmt,
    io::{self, IsTerminal, Read, Write},
    path::Path,
    time::{Duration, Instant},
};

use serde_json::Value;

use super::failure::{Failure, Result};
use crate::{event::Timestamp, text, units::format_duration};

const MAX_CELL: usize = 80;
const MAX_INPUT: u64 = 300 << 20;

/// Ends the command quietly if the reader has gone, as `head` does.
pub fn write(bytes: &[u8]) -> Result {
    let mut stdout = io::stdout().lock();
    stdout
        .write_all(bytes)
        .and_then(|()| stdout.flush())
        .map_err(|error| match error.kind() {
            io::ErrorKind::BrokenPipe => Failure::silent(141),
            _ => format!("cannot write to standard output: {error}").into(),
        })
}

pub fn print(text: &str) -> Result {
    write(format!("{}\n", text::printable_lines(text)).as_bytes())
}

pub fn print_json(value: &impl serde::Serialize) -> Result {
    let json = serde_json::to_string(value).map_err(|error| error.to_string())?;
    write(format!("{}\n", text::printable_json(&json)).as_bytes())
}

pub fn note(text: &str) {
    let _ = writeln!(io::stderr(), "{}", text::printable_lines(text));
}

/// A file's bytes, or with `-` those of standard input.
pub fn read_input(path: &Path) -> Result<Vec<u8>, String> {
    if path != Path::new("-") {
        return text::read_bytes(path, MAX_INPUT);
    }
    let mut bytes = Vec::new();
    io::stdin()
        .take(MAX_INPUT + 1)
        .read_to_end(&mut bytes)
        .map_err(|error| format!("cannot read standard input: {error}"))?;
    if bytes.len() as u64 > MAX_INPUT {
        return Err(format!("standard input is larger than {MAX_INPUT} bytes"));
    }
    Ok(bytes)
}

/// A JSON value on one line: text without quotes, and null as nothing.
pub fn cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text::printable(text),
        other => other.to_string(),
    }
}

/// A number with its noun, as in `1 event` and `2 events`.
pub fn counted(count: &impl fmt::Display, one: &str, many: &str) -> String {
    let count = count.to_string();
    format!("{count} {}", if count == "1" { one } else { many })
}

pub fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// A time as `5m ago` or `in 30s`.
pub fn relative(time: &Value) -> String {
    let (now, Some(time)) = (
        Timestamp::now(),
        time.as_str()
            .and_then(|text| text.parse::<Timestamp>().ok()),
    ) else {
        return String::new();
    };
    let rounded = |gap: Duration| format_duration(gap.max(Duration::from_secs(1)));
    if time <= now {
        format!("{} ago", rounded(now.since(time)))
    } else {
        format!("in {}", rounded(time.since(now)))
    }
}

pub struct Table<const N: usize>(Vec<[String; N]>);

impl<const N: usize> Table<N> {
    pub fn new(headings: [&str; N]) -> Self {
        Self(vec![headings.map(str::to_owned)])
    }

    pub fn row(&mut self, cells: [String; N]) {
        let limit = |column| {
            if column + 1 == N {
                4 * MAX_CELL
            } else {
                MAX_CELL
            }
        };
        self.0.push(std::array::from_fn(|column| {
            if cells[column].is_empty() {
                "-".into()
            } else {
                text::clip(&cells[column], limit(column))
            }
        }));
    }
}

impl<const N: usize> fmt::Display for Table<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let widths: [usize; N] = std::array::from_fn(|column| {
            self.0
                .iter()
                .map(|row| row[column].chars().count())
                .max()
                .unwrap_or(0)
        });
        for row in &self.0 {
            let padded: Vec<_> = row
                .iter()
                .zip(widths)
                .map(|(cell, width)| format!("{cell:width$}"))
                .collect();
            writeln!(f, "{}", padded.join("  ").trim_end())?;
        }
        Ok(())
    }
}

/// One line that is rewritten on a terminal, and an occasional line anywhere else.
pub struct Progress {
    shown_at: Instant,
    is_terminal: bool,
}

impl Progress {
    pub fn new() -> Self {
        Self {
            shown_at: Instant::now(),
            is_terminal: io::stderr().is_terminal(),
        }
    }

    pub fn show(&mut self, done: u64, total: Option<u64>) {
        if self.shown_at.elapsed()
            < Duration::from_millis(if self.is_terminal { 100 } else { 2000 })
        {
            return;
        }
        self.shown_at = Instant::now();
        let line = match total.filter(|total| *total >= done.max(1)) {
            Some(total) => format!("{done} of {total} events ({}%)", done * 100 / total),
            None => format!("{done} events"),
        };
        let _ = if self.is_terminal {
            write!(io::stderr(), "\r\x1b[K{line}")
        } else {
            writeln!(io::stderr(), "{line}")
        };
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.is_terminal {
            let _ = write!(io::stderr(), "\r\x1b[K");
        }
    }
}
