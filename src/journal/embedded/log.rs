//! The checksummed log in front of sled: what a 2xx rests on.
//!
//! Each group of writes is one frame, appended and synced. A frame is a header, the records that
//! it adds (requests, rewritten bodies, attempts), and the entries that say what changed. Records
//! stay where they are written, and sled is an index that the entries can rebuild.
//!
//! sled alone would not do. One flipped bit makes its recovery erase every later write, and its
//! cache grows without bound under large values.

use std::{
    collections::BTreeMap,
    fs::{self, File, OpenOptions},
    io::{self, IoSlice, Seek, Write},
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;
use sha2::{Digest, Sha256};

use super::entry::{self, Entry, Location, Position};
use crate::journal::{Error, Result, error::damaged, format::record};

pub const SEGMENT_SIZE: u64 = 16 << 20;
const MAGIC: &[u8; 4] = b"PLog";
/// The magic, two lengths and a tag.
const HEADER: usize = 20;
const SEARCH_WINDOW: usize = 1 << 20;
/// The least that a disk writes at once.
const SECTOR: u64 = 512;

/// One file of the log, named `NUMBER-SALT.log`.
#[derive(Clone)]
pub struct Segment {
    pub number: u32,
    /// Keys the frames' tags, so that neither a request's body nor the bytes of another file
    /// can pass for a frame.
    salt: u64,
    pub path: Arc<Path>,
    pub size: u64,
}

pub type Segments = BTreeMap<u32, Segment>;

pub struct Frame {
    pub entries: Vec<Entry>,
    pub start: u64,
    pub end: u64,
}

pub fn list(folder: &Path) -> Result<Segments> {
    let mut segments = Segments::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        let Some((number, salt)) = parse_name(&path) else {
            continue;
        };
        let segment = Segment {
            number,
            salt,
            size: path.metadata()?.len(),
            path: path.into(),
        };
        // A creation that failed may have left a file with the same number, empty or full of zeros.
        if !segments.contains_key(&number)
            || !segment.is_blank_from(&File::open(&segment.path)?, 0)?
        {
            segments.insert(number, segment);
        }
    }
    Ok(segments)
}

fn parse_name(path: &Path) -> Option<(u32, u64)> {
    let name = path.file_name()?.to_str()?.strip_suffix(".log")?;
    let (number, salt) = name.split_once('-')?;
    Some((number.parse().ok()?, u64::from_str_radix(salt, 16).ok()?))
}

/// Reads records, keeping a file open for a run of neighbours.
#[derive(Default)]
pub struct RecordReader {
    open: Option<(u32, File)>,
}

impl RecordReader {
    /// A record that is cut short is damaged.
    pub fn read(&mut self, segment: &Segment, location: Location) -> Result<Bytes> {
        let file = match self.open.take() {
            Some((number, file)) if number == segment.number => file,
            _ => File::open(&segment.path)?,
        };
        let mut record = vec![0; location.length as usize];
        let read = file.read_exact_at(&mut record, location.offset.into());
        self.open = Some((segment.number, file));
        match read {
            Ok(()) => Ok(record.into()),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                Err(damaged("its log file is cut short"))
            }
            Err(error) => Err(error.into()),
        }
    }
}

impl Segment {
    fn header(&self, offset: u64, records: u32, entries: u32) -> Vec<u8> {
        let lengths = [records.to_le_bytes(), entries.to_le_bytes()].concat();
        let tag = Sha256::new()
            .chain_update(self.salt.to_le_bytes())
            .chain_update(offset.to_le_bytes())
            .chain_update(&lengths)
            .finalize();
        [MAGIC, &lengths[..], &tag[..8]].concat()
    }

    /// Cuts off the zeros that follow its last frame, which ends at `end`.
    pub fn trim(&mut self, end: u64) -> Result<()> {
        let length = self.path.metadata()?.len();
        if end >= length {
            return Ok(());
        }
        let file = OpenOptions::new().read(true).write(true).open(&self.path)?;
        let whole = Self {
            size: length,
            ..self.clone()
        };
        if whole.is_blank_from(&file, end)? {
            file.set_len(end)?;
            self.size = end;
        }
        Ok(())
    }

    /// Whether a sector of a record that is not intact was never written.
    pub fn has_blank_sector(&self, file: &File, record: Location) -> Result<bool> {
        let start = u64::from(record.offset) / SECTOR * SECTOR;
        let end = (u64::from(record.offset) + u64::from(record.length)).next_multiple_of(SECTOR);
        let mut bytes = vec![0; (end.min(self.size) - start) as usize];
        file.read_exact_at(&mut bytes, start)?;
        let mut sectors = bytes.chunks_exact(SECTOR as usize);
        Ok(sectors.any(is_blank))
    }

    /// After a failed sync, the kernel may show data that it never wrote.
    pub fn distrust_cache(&self) -> io::Result<()> {
        let file = File::open(&self.path)?;
        file.sync_data()?;
        #[cfg(target_os = "linux")]
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
        Ok(())
    }

    /// The first whole frame at or after `offset`. Its `start` shows whether anything was skipped.
    pub fn next_frame(&self, file: &File, offset: u64) -> Result<Option<Frame>> {
        if let Some(frame) = self.frame_at(file, offset)? {
            return Ok(Some(frame));
        }
        for from in (offset..self.size).step_by(SEARCH_WINDOW - MAGIC.len()) {
            let window = self.window_at(file, from)?;
            let candidates = memchr::memmem::find_iter(&window, MAGIC).map(|at| from + at as u64);
            for start in candidates.filter(|start| *start > offset) {
                if let Some(frame) = self.frame_at(file, start)? {
                    return Ok(Some(frame));
                }
            }
        }
        Ok(None)
    }

    /// Whether there are only zeros from `offset` on, as in a file that was written in advance.
    pub fn is_blank_from(&self, file: &File, offset: u64) -> Result<bool> {
        for from in (offset..self.size).step_by(SEARCH_WINDOW) {
            if !is_blank(&self.window_at(file, from)?) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn window_at(&self, file: &File, from: u64) -> Result<Vec<u8>> {
        let mut window = vec![0; (self.size - from).min(SEARCH_WINDOW as u64) as usize];
        file.read_exact_at(&mut window, from)?;
        Ok(window)
    }

    fn frame_at(&self, file: &File, start: u64) -> Result<Option<Frame>> {
        let mut header = [0; HEADER];
        if start + HEADER as u64 > self.size {
            return Ok(None);
        }
        file.read_exact_at(&mut header, start)?;
        let length_at = |at| u32::from_le_bytes(std::array::from_fn(|byte| header[at + byte]));
        let (records, entries) = (length_at(4), length_at(8));
        let end = start + HEADER as u64 + u64::from(records) + u64::from(entries);
        if end > self.size || header[..] != self.header(start, records, entries) {
            return Ok(None);
        }
        let mut stored = vec![0; entries as usize];
        file.read_exact_at(&mut stored, end - u64::from(entries))?;
        if !record::is_intact(&stored) {
            return Ok(None);
        }
        Ok(Some(Frame {
            entries: entry::decode(&stored)?,
            start,
            end,
        }))
    }
}

/// It does not stop early, so that it can look at many bytes at once.
fn is_blank(bytes: &[u8]) -> bool {
    bytes.iter().fold(0, |seen, byte| seen | byte) == 0
}

/// The segment being written. Each start begins a new one, so nothing follows a torn write.
pub struct Appender {
    pub segment: Segment,
    file: File,
    pub is_written_in_advance: bool,
    /// Those of the frame in the making.
    records: Vec<Bytes>,
    records_length: u64,
}

impl Appender {
    /// `spare` is a file of zeros to take for it.
    pub fn create(folder: &Path, number: u32, spare: Option<(File, &Path)>) -> Result<Self> {
        let mut salt = [0; 8];
        aws_lc_rs::rand::fill(&mut salt)
            .map_err(|_| Error::Unavailable("the system has no source of randomness".into()))?;
        let salt = u64::from_le_bytes(salt);
        let directory = File::open(folder)?;
        let path: PathBuf = folder.join(format!("{number:010}-{salt:016x}.log"));
        let is_written_in_advance = spare.is_some();
        let file = match spare {
            Some((mut file, from)) => {
                file.rewind()?;
                fs::rename(from, &path)?;
                file
            }
            None => OpenOptions::new()
                .write(true)
                .create_new(true)
                .mode(0o600)
                .open(&path)?,
        };
        if let Err(error) = directory.sync_all() {
            let _ = fs::remove_file(&path);
            return Err(error.into());
        }
        Ok(Self {
            segment: Segment {
                number,
                salt,
                path: path.into(),
                size: 0,
            },
            file,
            is_written_in_advance,
            records: Vec::new(),
            records_length: 0,
        })
    }

    /// Where the record will be once the next frame is committed.
    pub fn add(&mut self, record: Bytes) -> Result<Location> {
        let offset = self.segment.size + HEADER as u64 + self.records_length;
        let length = record.len() as u64;
        if offset + length > u64::from(u32::MAX) {
            return Err(Error::Unavailable("the write is too large".into()));
        }
        self.records_length += length;
        self.records.push(record);
        Ok(Location {
            segment: self.segment.number,
            offset: offset as u32,
            length: length as u32,
        })
    }

    /// Returns once the frame is durable.
    pub fn commit(&mut self, entries: &[Entry]) -> Result<Position> {
        let records = std::mem::take(&mut self.records);
        let records_length = std::mem::take(&mut self.records_length);
        let entries = entry::encode(entries);
        let start = self.segment.size;
        let header = (self.segment).header(start, records_length as u32, entries.len() as u32);

        let mut pieces = vec![IoSlice::new(&header)];
        pieces.extend(records.iter().map(|record| IoSlice::new(record)));
        pieces.push(IoSlice::new(&entries));
        self.write_all(&mut pieces)?;
        self.file.sync_data()?;

        self.segment.size += (HEADER + entries.len()) as u64 + records_length;
        Ok(Position {
            segment: self.segment.number,
            offset: self.segment.size,
        })
    }

    fn write_all(&mut self, mut pieces: &mut [IoSlice<'_>]) -> io::Result<()> {
        while !pieces.is_empty() {
            match self.file.write_vectored(pieces) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => IoSlice::advance_slices(&mut pieces, written),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// The zeros that are still ahead of it.
    pub fn unused_size(&self) -> u64 {
        match self.is_written_in_advance {
            true => SEGMENT_SIZE.saturating_sub(self.segment.size),
            false => 0,
        }
    }

    pub fn free_space(&self) -> Result<u64> {
        let stats = rustix::fs::fstatvfs(&self.file).map_err(io::Error::from)?;
        Ok(stats.f_bavail.saturating_mul(stats.f_frsize))
    }
}
