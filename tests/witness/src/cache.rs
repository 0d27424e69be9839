// SPDX-License-Identifier: GPL-2.0-only
//! Files that fill the page cache. They are all holes, so reading one needs no disk.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::{page_size, Mapping};

/// A file that is one hole.
#[derive(Debug)]
pub struct SparseFile {
    file: File,
    size: usize,
}

impl SparseFile {
    /// Makes a file of `size` bytes in `directory`. It has no name, and goes with this value.
    pub fn new(directory: impl AsRef<Path>, size: usize) -> io::Result<SparseFile> {
        let path = directory.as_ref().join("sparse");
        let file = File::create_new(&path)?;
        std::fs::remove_file(&path)?;
        file.set_len(size as u64)?;
        Ok(SparseFile { file, size })
    }

    /// The number of pages.
    pub fn pages(&self) -> usize {
        self.size / page_size()
    }

    /// Reads a little of each of these pages. After the last page comes the first again.
    pub fn read_pages(&self, mut pages: std::ops::Range<usize>) -> io::Result<()> {
        pages.try_for_each(|page| {
            self.file.read_exact_at(&mut [0; 8], (page % self.pages() * page_size()) as u64)
        })
    }

    /// Reads a little of every page.
    pub fn read(&self) -> io::Result<()> {
        self.read_pages(0..self.pages())
    }

    /// A mapping of all of it.
    pub fn map(&self) -> io::Result<Mapping> {
        Mapping::shared(&self.file, 0, self.size)
    }

    /// How many of its pages are not in the page cache.
    pub fn missing(&self) -> io::Result<usize> {
        Ok(self.pages() - self.map()?.resident()?)
    }
}
