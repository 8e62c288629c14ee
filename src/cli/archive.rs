//! `export` and `import`.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, BufRead, BufReader, Read, Write},
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

use bytes::Bytes;
use flate2::{Compression, bufread::MultiGzDecoder, write::GzEncoder};
use http_body_util::BodyExt;
use tokio::sync::mpsc;

use super::{
    arguments::Global,
    client::Client,
    failure::Result,
    output::{self, Progress, counted},
    ownership::Ownership,
};
use crate::{
    config::{self, Config, JournalSettings, Location, Purpose},
    journal::{
        Journal, Upgrade,
        archive::{self, Form, Import, MAX_LINE, Version},
    },
    log::Log,
    secret,
};

/// Enough of a line to tell its kind, and to hold all of a header or trailer.
const LINE_START: usize = 80;

fn named(file: Option<&Path>) -> Option<&Path> {
    file.filter(|path| *path != Path::new("-"))
}

/// Opening may upgrade the journal or find damage, which the log then tells on standard error.
async fn open(settings: &JournalSettings, purpose: Purpose) -> Result<Journal, String> {
    let log = Log::start(false, tracing::Level::INFO);
    let opened = settings.open(Upgrade::UnlessInUse, purpose).await;
    log.flush();
    opened
}

pub async fn export(global: &Global, file: Option<&Path>, format: u32, plain: bool) -> Result {
    let version = Version::try_from(format)?;
    // An earlier backup is replaced only by a whole one.
    let draft = named(file)
        .filter(|path| !path.exists() || path.is_file())
        .map(|path| (path.with_added_extension("partial"), path));
    let unwritable = |error: io::Error| format!("cannot write the export: {error}");
    let create = |path: &Path| {
        OpenOptions::new()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(path)
    };
    let target = draft
        .as_ref()
        .map(|(draft, _)| &**draft)
        .or(named(file))
        .map(create)
        .transpose()
        .map_err(unwritable)?;
    let is_gzipped = named(file)
        .and_then(Path::extension)
        .is_some_and(|ending| ending.eq_ignore_ascii_case("gz"));
    let mut target = target.map(|file| match is_gzipped {
        true => Target::Gzipped(Box::new(GzEncoder::new(file, Compression::fast()))),
        false => Target::Plain(file),
    });

    let (sender, mut pieces) = mpsc::channel::<Bytes>(2);
    let (mut counter, mut progress) = (Counter::default(), Progress::new());
    let write = async {
        while let Some(piece) = pieces.recv().await {
            match &mut target {
                Some(target) => target.write(&piece).map_err(unwritable)?,
                None => output::write(&piece)?,
            }
            counter.feed(&piece);
            progress.show(counter.events, counter.expected);
        }
        Ok(())
    };
    let copied = tokio::try_join!(produce(global, version, plain, sender), write);
    drop(progress);
    let copied = copied.and_then(|_| {
        if counter.has_ended {
            Ok(())
        } else {
            Err("the export was cut short; the gateway's log says why".into())
        }
    });
    let copied = copied.and_then(|()| {
        let file = target.map(Target::finish).transpose().map_err(unwritable)?;
        if let (Some((draft, path)), Some(file)) = (&draft, file) {
            file.sync_all()
                .and_then(|()| fs::rename(draft, path))
                .map_err(unwritable)?;
        }
        Ok(())
    });
    if let (Err(_), Some((draft, _))) = (&copied, draft) {
        let _ = fs::remove_file(draft);
    }
    copied.inspect(|()| {
        output::note(&format!(
            "Exported {}.",
            counted(&counter.events, "event", "events")
        ))
    })
}

enum Target {
    Plain(File),
    Gzipped(Box<GzEncoder<File>>),
}

impl Target {
    fn write(&mut self, piece: &[u8]) -> io::Result<()> {
        match self {
            Self::Plain(file) => file.write_all(piece),
            Self::Gzipped(encoder) => encoder.write_all(piece),
        }
    }

    fn finish(self) -> io::Result<File> {
        match self {
            Self::Plain(file) => Ok(file),
            Self::Gzipped(encoder) => encoder.finish(),
        }
    }
}

/// Undoes gzip, which is known by its first byte: no JSON starts so.
fn decompressed(input: Box<dyn Read>) -> io::Result<Box<dyn Read>> {
    let mut input = BufReader::new(input);
    Ok(match input.fill_buf()?.first() {
        Some(0x1f) => Box::new(MultiGzDecoder::new(input)),
        _ => Box::new(input),
    })
}

/// From the journal itself, or through the admin API if a running gateway holds it.
async fn produce(
    global: &Global,
    version: Version,
    plain: bool,
    sender: mpsc::Sender<Bytes>,
) -> Result {
    if global.admin_url.is_none() {
        let settings = config::load_journal(&global.config)?;
        match &settings.location {
            Location::Sled(folder) if Journal::is_embedded_in_use(folder) => {}
            Location::Sled(folder) if !folder.join("log").exists() => {
                return Err(format!("there is no journal in {}", folder.display()).into());
            }
            _ => {
                // Attempts of format 1 may hold secrets, so mask them if the whole config loads.
                // A backup must also work with `[journal]` alone.
                if let Ok(config) = Config::load(&global.config) {
                    secret::keep_masked(&config.secrets)?;
                }
                let _ownership = Ownership::of(&settings);
                let journal = open(&settings, Purpose::Reading).await?;
                let exported = match Form::choose(&journal, version, plain) {
                    Ok(form) => archive::export(&journal, form, sender)
                        .await
                        .map_err(|error| error.to_string()),
                    Err(why) => Err(why.to_owned()),
                };
                journal.close().await;
                return Ok(exported?);
            }
        }
    }
    let format = version.number().to_string();
    let mut body = Client::new(global)?
        .stream(
            "export",
            &[("format", &format), ("plain", &plain.to_string())],
        )
        .await?;
    while let Some(frame) = body.frame().await {
        let data = frame
            .map_err(|error| format!("the export was cut short: {error}"))?
            .into_data()
            .unwrap_or_default();
        sender
            .send(data)
            .await
            .map_err(|_| "the export could not be written")?;
    }
    Ok(())
}

/// Follows an archive as it passes in pieces of any size.
#[derive(Default)]
struct Counter {
    line_start: Vec<u8>,
    expected: Option<u64>,
    events: u64,
    has_ended: bool,
}

impl Counter {
    fn feed(&mut self, piece: &[u8]) {
        for part in piece.split_inclusive(|byte| *byte == b'\n') {
            self.line_start
                .extend(part.iter().take(LINE_START - self.line_start.len()));
            if part.ends_with(b"\n") {
                let line = std::mem::take(&mut self.line_start);
                self.events += u64::from(line.starts_with(b"{\"event\""));
                self.has_ended = line.starts_with(b"{\"end\"");
                let count_in = |kind: &str| {
                    serde_json::from_slice::<serde_json::Value>(&line).ok()?[kind]["events"]
                        .as_u64()
                };
                // The events of an encrypted export cannot be counted as they pass.
                if self.has_ended {
                    self.events = count_in("end").unwrap_or(self.events);
                }
                self.expected = self.expected.or_else(|| count_in("postern_export"));
            }
        }
    }
}

pub async fn import(global: &Global, file: Option<&Path>) -> Result {
    let input: Box<dyn Read> = match named(file) {
        Some(path) => Box::new(
            File::open(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?,
        ),
        None => Box::new(io::stdin()),
    };
    let input = decompressed(input).map_err(|error| format!("cannot read the export: {error}"))?;
    let settings = config::load_journal(&global.config)?;
    let _ownership = Ownership::of(&settings);
    let journal = open(&settings, Purpose::Writing).await?;
    let mut import = Import::new(journal.keyring());
    let read = read_into(
        &journal,
        &mut import,
        BufReader::with_capacity(1 << 20, input),
    )
    .await;
    // What came before a bad line is good, and importing again later skips it.
    let written = import.write(&journal).await;
    journal.close().await;
    for upstream in &import.pauses_left_out {
        let upstream = crate::text::printable(upstream);
        output::note(&format!(
            "The export has `{upstream}` paused, but this journal has been in use, so it is not paused here."
        ));
    }
    let summary = format!(
        "Imported {}; {} were there already.",
        counted(&import.added, "event", "events"),
        import.read - import.added
    );
    match read.and(written.map_err(|error| error.to_string())) {
        Ok(()) if global.json => output::print_json(
            &serde_json::json!({ "imported": import.added, "skipped": import.read - import.added }),
        ),
        Ok(()) => output::print(&summary),
        Err(why) => Err(format!(
            "{why}\n{} events were imported before that. It is safe to import again.",
            import.added
        )
        .into()),
    }
}

async fn read_into(
    journal: &Journal,
    import: &mut Import,
    mut input: impl BufRead,
) -> Result<(), String> {
    let (mut line, mut progress) = (Vec::new(), Progress::new());
    for number in 1_u64.. {
        line.clear();
        if input
            .by_ref()
            .take(MAX_LINE as u64)
            .read_until(b'\n', &mut line)
            .map_err(|error| format!("cannot read line {number}: {error}"))?
            == 0
        {
            break;
        }
        import
            .read_line(&line)
            .map_err(|why| format!("line {number}: {why}"))?;
        if import.is_full() {
            import
                .write(journal)
                .await
                .map_err(|error| error.to_string())?;
            progress.show(import.read, import.expected);
        }
    }
    if import.is_complete() {
        Ok(())
    } else {
        Err("the export has no trailer, so it is incomplete".into())
    }
}
