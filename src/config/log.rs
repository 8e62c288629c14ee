//! Reads `[log]`.

use tracing::Level;

use super::reader::Section;

pub struct Log {
    pub json: bool,
    pub level: Level,
}

impl Log {
    pub(super) fn read(root: &Section<'_>) -> Self {
        let section = root.section("log", &["format", "level"]);
        let levels = [
            ("error", Level::ERROR),
            ("warn", Level::WARN),
            ("info", Level::INFO),
            ("debug", Level::DEBUG),
        ];
        Self {
            json: section
                .read("format", |node| {
                    node.choice(&[("text", false), ("json", true)])
                })
                .unwrap_or(false),
            level: section
                .read("level", |node| node.choice(&levels))
                .unwrap_or(Level::INFO),
        }
    }
}
