// SPDX-License-Identifier: GPL-2.0-only
//! Wear counts, and the file that carries them over a reboot. docs/wbuddy.md gives its format.

use std::fs::{self, File, OpenOptions};
use std::io::Read;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{bail, ensure, Context, Result};

use crate::output::size;

/// The line ends show a transfer that changed them.
const MAGIC: &[u8; 8] = b"PWWEAR\r\n";
const VERSION: u32 = 1;
const HEADER: u64 = 20;
const BLOCK: usize = 1 << 16;
const MAX_RANGES: u32 = 1 << 16;
/// Of the largest physical address space that Linux has, in bytes.
const MAX_ADDRESS: u64 = 1 << 56;

/// Which frames a machine has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Memory {
    pub page_size: u32,
    /// In rising order, and none empty.
    pub ranges: Vec<Range<u64>>,
}

/// A count for each frame of `memory`, in order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Wear {
    pub memory: Memory,
    pub counts: Vec<u32>,
}

impl Memory {
    pub fn frames(&self) -> impl Iterator<Item = u64> + '_ {
        self.ranges.iter().cloned().flatten()
    }

    fn frame_count(&self) -> u64 {
        self.ranges.iter().map(|range| range.end - range.start).sum()
    }

    fn is_sound(&self) -> bool {
        let fits = |range: &Range<u64>| range.end <= MAX_ADDRESS / u64::from(self.page_size);
        self.page_size.is_power_of_two()
            && !self.ranges.is_empty()
            && self.ranges.iter().all(|range| !range.is_empty() && fits(range))
            && self.ranges.windows(2).all(|pair| pair[0].end <= pair[1].start)
    }

    pub fn describe(&self) -> String {
        let range = |range: &Range<u64>| format!("{}-{}", range.start, range.end - 1);
        let shown: Vec<String> = self.ranges.iter().take(4).map(range).collect();
        format!(
            "{} in frames {}{} of {} bytes",
            size(self.frame_count() * u64::from(self.page_size)),
            shown.join(","),
            if self.ranges.len() > shown.len() { ",..." } else { "" },
            self.page_size
        )
    }
}

/// Reads a file's fields, and sums them.
struct Fields<R> {
    from: R,
    sum: crc32fast::Hasher,
}

impl<R: Read> Fields<R> {
    fn bytes<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.from.read_exact(&mut bytes)?;
        self.sum.update(&bytes);
        Ok(bytes)
    }
}

impl Wear {
    /// The counts of no frames.
    pub fn none(page_size: u32) -> Wear {
        Wear { memory: Memory { page_size, ranges: Vec::new() }, counts: Vec::new() }
    }

    fn encode(&self) -> Vec<u8> {
        let Memory { page_size, ranges } = &self.memory;
        let mut bytes = MAGIC.to_vec();
        bytes.extend(
            [VERSION, *page_size, ranges.len() as u32].into_iter().flat_map(u32::to_le_bytes),
        );
        bytes.extend(
            ranges.iter().flat_map(|r| [r.start, r.end - r.start]).flat_map(u64::to_le_bytes),
        );
        bytes.extend(self.counts.iter().flat_map(|count| count.to_le_bytes()));
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    /// Reads `len` bytes. The header has to agree with that before the counts are looked at.
    fn decode(from: impl Read, len: u64) -> Result<Wear> {
        let mut fields = Fields { from, sum: crc32fast::Hasher::new() };
        ensure!(len > 0, "it is empty");
        ensure!(
            len >= MAGIC.len() as u64 && fields.bytes()? == *MAGIC,
            "it is not a file of `pagectl wear save`, or has been converted as text"
        );
        ensure!(len >= HEADER, "it is damaged: it ends within its header");
        let version = u32::from_le_bytes(fields.bytes()?);
        ensure!(
            version == VERSION,
            "it has format version {version}, and this pagectl reads {VERSION}"
        );
        let page_size = u32::from_le_bytes(fields.bytes()?);
        let count = u32::from_le_bytes(fields.bytes()?);
        let counts_start = HEADER + 16 * u64::from(count);
        ensure!(
            count <= MAX_RANGES && counts_start <= len,
            "it is damaged: its header is cut short"
        );
        let mut range = || -> Result<Range<u64>> {
            let first = u64::from_le_bytes(fields.bytes()?);
            Ok(first..first.saturating_add(u64::from_le_bytes(fields.bytes()?)))
        };
        let memory =
            Memory { page_size, ranges: (0..count).map(|_| range()).collect::<Result<_>>()? };
        ensure!(memory.is_sound(), "it is damaged: its header describes no possible memory");
        let expected = counts_start + 4 * memory.frame_count() + 4;
        ensure!(
            len == expected,
            "it is damaged: it has {len} bytes, and its header calls for {expected}"
        );

        let mut body = Vec::new();
        body.try_reserve_exact((len - counts_start).try_into()?)
            .context("it does not fit in memory")?;
        fields.from.take(len - counts_start).read_to_end(&mut body)?;
        let (counts, stated) = body.split_last_chunk().context("it shrank while it was read")?;
        fields.sum.update(counts);
        ensure!(
            fields.sum.finalize().to_le_bytes() == *stated,
            "it is damaged: its checksum is wrong"
        );
        let counts = counts.as_chunks().0.iter().map(|&count| u32::from_le_bytes(count)).collect();
        Ok(Wear { memory, counts })
    }

    /// Reads and checks a whole file.
    pub fn read(path: &Path) -> Result<Wear> {
        let read = || {
            // Opening a FIFO would wait for a writer.
            let file = OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
            let facts = file.metadata()?;
            ensure!(facts.is_file(), "it is not a regular file");
            Wear::decode(file, facts.len())
        };
        read().with_context(|| format!("cannot use {path:?}"))
    }

    /// Reads a file that has to be from a kernel with this page size.
    pub fn read_for(path: &Path, page_size: u32) -> Result<Wear> {
        let wear = Wear::read(path)?;
        ensure!(
            wear.memory.page_size == page_size,
            "cannot use {path:?}: it has {}, and this kernel's pages have {page_size} bytes",
            wear.memory.describe()
        );
        Ok(wear)
    }

    /// Each range, with its counts.
    fn parts(&self) -> impl Iterator<Item = (Range<u64>, &[u32])> {
        self.memory.ranges.iter().scan(&self.counts[..], |rest, range| {
            Some((range.clone(), rest.split_off(..(range.end - range.start) as usize)?))
        })
    }

    /// For each frame of `memory`, its count if it has one here.
    pub fn counts_of<'a>(&'a self, memory: &'a Memory) -> impl Iterator<Item = Option<u32>> + 'a {
        let mut own = self.memory.frames().zip(&self.counts).peekable();
        memory.frames().map(move |frame| {
            while own.next_if(|next| next.0 < frame).is_some() {}
            own.next_if(|next| next.0 == frame).map(|(_, &count)| count)
        })
    }

    /// The frames of both, each with the higher of its counts.
    pub fn merged(&self, other: &Wear) -> Wear {
        let mut parts: Vec<_> = self.parts().chain(other.parts()).collect();
        parts.sort_by_key(|(range, _)| range.start);
        let (mut ranges, mut all) = (Vec::<Range<u64>>::new(), Vec::<u32>::new());
        for (range, counts) in parts {
            // How many frames at the end of what is merged lie at or after this range's start.
            let overlap = match ranges.last_mut().filter(|last| last.end >= range.start) {
                Some(last) => {
                    std::mem::replace(last, last.start..last.end.max(range.end)).end - range.start
                }
                None => {
                    ranges.push(range);
                    0
                }
            };
            let start = all.len() - overlap as usize;
            all.resize(all.len().max(start + counts.len()), 0);
            all[start..].iter_mut().zip(counts).for_each(|(high, count)| *high = *count.max(high));
        }
        Wear { memory: Memory { ranges, ..self.memory }, counts: all }
    }

    /// Replaces a file, or what a link points to, so that a crash leaves the old one or the new.
    pub fn write(&self, path: &Path) -> Result<()> {
        let write = || {
            let runs = self.memory.ranges.len();
            ensure!(
                runs <= MAX_RANGES as usize,
                "it would have {runs} runs of frames, and the limit is {MAX_RANGES}"
            );
            let path = match fs::canonicalize(path) {
                Ok(real) if real.is_file() => real,
                Ok(_) => bail!("it is not a regular file"),
                Err(_) if path.is_symlink() => bail!("it is a link to nothing"),
                Err(_) => std::path::absolute(path)?,
            };
            let directory = path.parent().context("it is in no directory")?;
            let draft = tempfile::Builder::new().prefix(".wear").tempfile_in(directory)?;
            // Blocks of zeros are left as holes, which take no memory in /run.
            let bytes = self.encode();
            draft.as_file().set_len(bytes.len() as u64)?;
            for (block, at) in bytes.chunks(BLOCK).zip((0..).step_by(BLOCK)) {
                if block.iter().any(|&byte| byte != 0) {
                    draft.as_file().write_all_at(block, at)?;
                }
            }
            draft.as_file().sync_all()?;
            draft.persist(&path)?;
            Ok(File::open(directory)?.sync_all()?)
        };
        write().with_context(|| format!("cannot write {path:?}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Wear {
        let memory = Memory { page_size: 4096, ranges: vec![1..4, 16..18] };
        Wear { memory, counts: vec![7, 0, u32::MAX, 10, 13] }
    }

    fn refusal(bytes: &[u8]) -> String {
        Wear::decode(bytes, bytes.len() as u64).unwrap_err().to_string()
    }

    /// Written by Python's `struct` and `zlib.crc32` from the description in the manual.
    #[test]
    fn version_1_stays_readable() {
        let hex = "5057574541520d0a010000000010000002000000010000000000000003000000000000001000\
                   00000000000002000000000000000700000000000000ffffffff0a0000000d000000abd23387";
        let byte = |i: usize| u8::from_str_radix(&hex[i..i + 2], 16).unwrap();
        let bytes: Vec<u8> = (0..hex.len()).step_by(2).map(byte).collect();
        assert_eq!(Wear::decode(&bytes[..], bytes.len() as u64).unwrap(), sample());
        assert_eq!(sample().encode(), bytes);
    }

    #[test]
    fn every_flipped_bit_and_every_other_length_is_refused() {
        let good = sample().encode();
        for bit in 0..good.len() * 8 {
            let mut bytes = good.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            let cause =
                ["not a file of", "format version", "damaged"][(bit / 8 / 4).clamp(1, 3) - 1];
            assert!(refusal(&bytes).contains(cause), "bit {bit}: {}", refusal(&bytes));
        }
        (8..good.len()).for_each(|len| assert!(refusal(&good[..len]).contains("damaged")));
        assert!(refusal(&[&good[..], b"\n"].concat()).contains("calls for 76"));
        assert_eq!(refusal(b""), "it is empty");
    }

    /// Each frame of 0 to 7 whose bit is set, with a count that depends on `seed`.
    fn of_bits(bits: u8, seed: u32) -> Wear {
        let frames = (0..8u64).filter(|frame| bits >> frame & 1 == 1);
        let mut ranges: Vec<Range<u64>> = Vec::new();
        for frame in frames.clone() {
            match ranges.last_mut().filter(|last| last.end == frame) {
                Some(last) => last.end += 1,
                None => ranges.push(frame..frame + 1),
            }
        }
        let counts = frames.map(|frame| frame as u32 * seed % 11).collect();
        Wear { memory: Memory { page_size: 4096, ranges }, counts }
    }

    #[test]
    fn any_two_sets_of_frames_are_merged_and_looked_up_frame_by_frame() {
        let count = |wear: &Wear, frame: u64| {
            wear.memory.frames().zip(&wear.counts).find(|it| it.0 == frame).map(|it| *it.1)
        };
        for (a, b) in (0..=255).flat_map(|a| (0..=255).map(move |b| (a, b))) {
            let (ours, theirs) = (of_bits(a, 3), of_bits(b, 7));
            let merged = ours.merged(&theirs);
            assert_eq!(merged.memory, of_bits(a | b, 0).memory);
            assert!((0..8).all(
                |frame| count(&merged, frame) == count(&ours, frame).max(count(&theirs, frame))
            ));
            let expected = theirs.memory.frames().map(|frame| count(&ours, frame));
            assert!(ours.counts_of(&theirs.memory).eq(expected));
        }
    }

    #[test]
    fn a_file_is_replaced_whole_and_through_a_link() {
        let directory = tempfile::tempdir().unwrap();
        let [real, link, old] = ["real", "link", "old"].map(|name| directory.path().join(name));
        fs::write(&real, "before").unwrap();
        fs::hard_link(&real, &old).unwrap();
        std::os::unix::fs::symlink(&real, &link).unwrap();
        sample().write(&link).unwrap();
        assert!(link.is_symlink() && Wear::read(&real).unwrap() == sample());
        assert_eq!(fs::read(old).unwrap(), b"before", "the old file was written in place");
        assert_eq!(fs::read_dir(&directory).unwrap().count(), 3);
        assert!(sample().write(directory.path()).is_err());
    }
}
