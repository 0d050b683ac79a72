// SPDX-License-Identifier: GPL-2.0

//! A memory mapping, and where its pages are.

use crate::frames::Frames;
use anyhow::{ensure, Context, Result};
use libc::{c_void, MAP_ANONYMOUS, MAP_POPULATE, MAP_PRIVATE, PROT_NONE, PROT_READ, PROT_WRITE};
use nix::errno::Errno;
use std::{
    fs::File,
    ops::Range,
    os::{fd::AsRawFd, unix::fs::FileExt},
    path::Path,
    ptr, slice,
};

/// Bytes in a page.
pub const PAGE: usize = 4096;
pub const PAGES_PER_MIB: usize = (1 << 20) / PAGE;
pub const READ_WRITE: i32 = PROT_READ | PROT_WRITE;
const HEAP: i32 = MAP_PRIVATE | MAP_ANONYMOUS;

/// Undone on drop. Rights, flags and advice are those of the system calls, and so is the signal
/// for an access that they forbid.
pub struct Mapping {
    start: *mut u8,
    bytes: usize,
}

// SAFETY: A mapping belongs to the process.
unsafe impl Send for Mapping {}
// SAFETY: A shared one is reached only through single volatile words and system calls.
unsafe impl Sync for Mapping {}

impl Mapping {
    fn new(bytes: usize, rights: i32, flags: i32, file: Option<(&File, usize)>) -> Result<Self> {
        let (fd, first) = file.map_or((-1, 0), |(file, first)| (file.as_raw_fd(), first));
        let offset = (first * PAGE).try_into()?;
        // SAFETY: The kernel picks an address that is not in use.
        let start = unsafe { libc::mmap(ptr::null_mut(), bytes, rights, flags, fd, offset) };
        let start = Errno::result(start).with_context(|| format!("mapping {bytes} bytes"))?;
        let start = start.cast();
        Ok(Self { start, bytes })
    }

    /// Private memory, none of it present yet.
    pub fn anonymous(pages: usize) -> Result<Self> {
        Self::new(pages.saturating_mul(PAGE), READ_WRITE, HEAP, None)
    }

    /// Private memory that the kernel has filled in.
    pub fn populated(pages: usize) -> Result<Self> {
        Self::new(pages * PAGE, READ_WRITE, HEAP | MAP_POPULATE, None)
    }

    /// Private memory that was given some advice, and then written in order.
    pub fn written(pages: usize, advice: i32) -> Result<Self> {
        let mapping = Self::anonymous(pages)?;
        mapping.advise(0..pages, advice)?;
        mapping.write_pages();
        Ok(mapping)
    }

    /// Addresses that cannot be used until they are given rights.
    pub fn reserved(pages: usize) -> Result<Self> {
        Self::new(pages * PAGE, PROT_NONE, HEAP, None)
    }

    /// A whole file.
    pub fn file(file: &File, rights: i32, flags: i32) -> Result<Self> {
        let bytes = file.metadata()?.len().try_into()?;
        Self::new(bytes, rights, flags, Some((file, 0)))
    }

    pub fn part(file: &File, pages: Range<usize>, rights: i32, flags: i32) -> Result<Self> {
        Self::new(pages.len() * PAGE, rights, flags, Some((file, pages.start)))
    }

    pub fn read_only(path: impl AsRef<Path>, flags: i32) -> Result<Self> {
        Self::file(&crate::open(path)?, PROT_READ, flags)
    }

    /// Every page of a file, present, in a way that cannot change it.
    pub fn view(file: &File) -> Result<Self> {
        Self::file(file, PROT_READ, MAP_PRIVATE | MAP_POPULATE)
    }

    #[inline]
    pub fn pages(&self) -> usize {
        self.bytes.div_ceil(PAGE)
    }

    #[inline]
    pub fn address(&self, page: usize) -> *mut c_void {
        assert!(page < self.pages());
        self.start.wrapping_add(page * PAGE).cast()
    }

    /// The first word of a page.
    #[inline]
    pub fn word(&self, page: usize) -> u64 {
        // SAFETY: The page is inside the mapping.
        unsafe { self.address(page).cast::<u64>().read_volatile() }
    }

    #[inline]
    pub fn set_word(&self, page: usize, value: u64) {
        // SAFETY: The page is inside the mapping.
        unsafe { self.address(page).cast::<u64>().write_volatile(value) }
    }

    /// Reads from each page in order.
    pub fn read_pages(&self) {
        (0..self.pages()).for_each(|page| _ = self.word(page));
    }

    /// Writes to each page in order.
    pub fn write_pages(&self) {
        (0..self.pages()).for_each(|page| self.set_word(page, 1));
    }

    /// The contents. A mapped file must not change while they are borrowed.
    pub fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: The range stays mapped for as long as it is borrowed.
        unsafe { slice::from_raw_parts_mut(self.start, self.bytes) }
    }

    /// As [`Self::bytes`].
    pub fn words(&mut self) -> &mut [u64] {
        // SAFETY: The range is aligned, and stays mapped for as long as it is borrowed.
        unsafe { slice::from_raw_parts_mut(self.start.cast(), self.bytes / 8) }
    }

    fn span(&self, pages: Range<usize>) -> (*mut c_void, usize) {
        assert!(pages.end <= self.pages());
        (self.address(pages.start), pages.len() * PAGE)
    }

    pub fn advise(&self, pages: Range<usize>, advice: i32) -> Result<()> {
        let (start, bytes) = self.span(pages);
        // SAFETY: The range is inside the mapping, whose contents nothing borrows.
        let status = unsafe { libc::madvise(start, bytes, advice) };
        Errno::result(status).map(drop).context("madvise")
    }

    pub fn protect(&self, pages: Range<usize>, rights: i32) -> Result<()> {
        let (start, bytes) = self.span(pages);
        // SAFETY: The range is inside the mapping, whose contents nothing borrows.
        let status = unsafe { libc::mprotect(start, bytes, rights) };
        Errno::result(status).map(drop).context("mprotect")
    }

    /// Unmaps pages, and keeps their addresses reserved.
    pub fn unmap(&self, pages: Range<usize>) -> Result<()> {
        let (start, bytes) = self.span(pages);
        // SAFETY: The range is inside the mapping, whose contents nothing borrows.
        let status = unsafe { libc::mmap(start, bytes, PROT_NONE, HEAP | libc::MAP_FIXED, -1, 0) };
        Errno::result(status).map(drop).context("mmap")
    }

    /// See [`nodes_of`].
    pub fn nodes(&self) -> Result<Vec<i32>> {
        nodes_of(self.start as usize, self.pages())
    }

    /// The share of the pages that are mapped from `node`, in percent.
    pub fn percent_on(&self, node: i32) -> Result<usize> {
        let there = self.nodes()?.into_iter().filter(|&found| found == node);
        Ok(there.count() * 100 / self.pages())
    }

    /// Asks for the pages to be moved. Some may stay where they are.
    pub fn move_to(&self, node: usize) -> Result<()> {
        let node = Some(node.try_into()?);
        move_pages(self.start as usize, self.pages(), node).map(drop)
    }

    /// The frame of each page that is present.
    pub fn frames(&self) -> Result<Frames> {
        frames_at(self.start as usize, self.pages()).map(Frames)
    }

    pub fn frame(&self, page: usize) -> Result<usize> {
        Ok(frames_at(self.address(page) as usize, 1)?[0])
    }

    /// How many of the pages belong to large folios.
    pub fn large_pages(&self) -> Result<usize> {
        const COMPOUND: usize = 3 << 15;
        let flags = File::open("/proc/kpageflags")?;
        self.frames()?.0.into_iter().try_fold(0, |large, frame| {
            Ok(large + usize::from(entries(&flags, frame..frame + 1)?[0] & COMPOUND != 0))
        })
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: Nothing borrows the range any more.
        unsafe { libc::munmap(self.start.cast(), self.bytes) };
    }
}

/// Some entries of a file that has a word for each page.
fn entries(file: &File, pages: Range<usize>) -> Result<Vec<usize>> {
    let mut bytes = vec![0; pages.len() * 8];
    file.read_exact_at(&mut bytes, pages.start as u64 * 8)?;
    let word = |bytes: &[u8]| Ok(usize::from_ne_bytes(bytes.try_into()?));
    bytes.chunks_exact(8).map(word).collect()
}

/// The frames of the pages from an address that are present. There must be one.
fn frames_at(start: usize, pages: usize) -> Result<Vec<usize>> {
    const PRESENT: usize = 1 << 63;
    const FRAME: usize = (1 << 55) - 1;
    let pagemap = File::open("/proc/self/pagemap")?;
    let mut frames = entries(&pagemap, start / PAGE..start / PAGE + pages)?;
    frames.retain(|entry| entry & PRESENT != 0);
    frames.iter_mut().for_each(|entry| *entry &= FRAME);
    ensure!(
        frames.iter().any(|&frame| frame != 0),
        "no page is present, or pagemap hides the frames from all but root"
    );
    Ok(frames)
}

/// The node of each page from an address, as the page table has it; negative if it is absent.
pub fn nodes_of(start: usize, pages: usize) -> Result<Vec<i32>> {
    move_pages(start, pages, None)
}

fn move_pages(start: usize, pages: usize, target: Option<i32>) -> Result<Vec<i32>> {
    let addresses: Vec<usize> = (0..pages).map(|page| start + page * PAGE).collect();
    let targets = target.map(|node| vec![node; pages]);
    let targets = targets.as_ref().map_or(ptr::null(), |nodes| nodes.as_ptr());
    let mut found = vec![-1; pages];
    let (list, out) = (addresses.as_ptr(), found.as_mut_ptr());
    // SAFETY: Each array has `pages` items.
    let status = unsafe { libc::syscall(libc::SYS_move_pages, 0, pages, list, targets, out, 0) };
    Errno::result(status).context("move_pages")?;
    Ok(found)
}
