// SPDX-License-Identifier: GPL-2.0
//! Reads a mapping's size out of the guest's four-level x86-64 page tables.

use crate::PAGE_SHIFT;

pub(crate) const HUGE_SHIFT: u32 = 21;

const LEVEL_BITS: u32 = 9;
const PRESENT: u64 = 1;
const LEAF: u64 = 1 << 7;
const ADDRESS: u64 = 0x000f_ffff_ffff_f000;
/// Present, writable, user and no-execute.
const PERMISSIONS: u64 = 0b111 | 1 << 63;

/// What one TLB entry can hold: `1 << shift` bytes at physical address `base`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Mapping {
    pub shift: u32,
    pub base: u64,
}

impl Mapping {
    /// The mapping of that size which holds a physical address.
    pub fn around(address: u64, shift: u32) -> Self {
        let base = address >> shift << shift;
        Self { shift, base }
    }
}

/// Finds how `address` is mapped by the tables at `root`, reading them with
/// `read`. Small pages count as one mapping of `1 << run_shift` bytes where that
/// many are aligned, contiguous and alike. 1 GiB pages count as 2 MiB ones.
pub(crate) fn walk(
    read: impl Fn(u64) -> Option<u64>,
    root: u64,
    address: u64,
    run_shift: Option<u32>,
) -> Option<Mapping> {
    let slot = |table: u64, address: u64, shift: u32| table + (address >> shift) % 512 * 8;
    let (mut table, mut shift) = (root, PAGE_SHIFT + 3 * LEVEL_BITS);
    let entry = loop {
        let entry = read(slot(table, address, shift)).filter(|entry| entry & PRESENT != 0)?;
        if shift == PAGE_SHIFT {
            break entry;
        }
        if entry & LEAF != 0 {
            let start = Mapping::around(entry & ADDRESS, shift).base;
            return Some(Mapping::around(start + address % (1 << shift), HUGE_SHIFT));
        }
        (table, shift) = (entry & ADDRESS, shift - LEVEL_BITS);
    };

    let is_whole = |run: &Mapping| {
        let first = address >> run.shift << run.shift;
        (0..1 << run.shift).step_by(1 << PAGE_SHIFT).all(|offset| {
            let found = read(slot(table, first + offset, PAGE_SHIFT)).unwrap_or(0);
            found & (ADDRESS | PERMISSIONS) == (run.base + offset) | (entry & PERMISSIONS)
        })
    };
    let run = run_shift.map(|shift| Mapping::around(entry & ADDRESS, shift));
    Some(
        run.filter(is_whole)
            .unwrap_or(Mapping::around(entry & ADDRESS, PAGE_SHIFT)),
    )
}
