// SPDX-License-Identifier: GPL-2.0
//! Turns the addresses that QEMU reports into true ones, with their nodes.
//!
//! With several memory backends, QEMU 7.2 adds a backend's place among its own
//! RAM blocks to the guest-physical address. The probe therefore touches every
//! MiB and says where it is, and the differences are recorded here.

const CHUNK_BYTES: u64 = 1 << 20;

/// A place in the guest's memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    pub address: u64,
    pub node: u8,
}

#[derive(Debug)]
struct Extent {
    reported: u64,
    start: Place,
    bytes: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Layout {
    extents: Vec<Extent>,
}

impl Layout {
    /// Records that the MiB which QEMU reports at `reported` is at `start`.
    pub fn add_chunk(&mut self, reported: u64, start: Place) {
        match self.extents.last_mut() {
            Some(last)
                if last.reported + last.bytes == reported
                    && last.start.address + last.bytes == start.address
                    && last.start.node == start.node =>
            {
                last.bytes += CHUNK_BYTES;
            }
            _ => self.extents.push(Extent {
                reported,
                start,
                bytes: CHUNK_BYTES,
            }),
        }
    }

    /// Where a reported address is, unless it is outside the guest's RAM.
    pub fn locate(&self, reported: u64) -> Option<Place> {
        self.extents.iter().find_map(|extent| {
            let offset = reported.wrapping_sub(extent.reported);
            (offset < extent.bytes).then(|| Place {
                address: extent.start.address + offset,
                node: extent.start.node,
            })
        })
    }

    /// Whether a true address is RAM.
    pub fn is_ram(&self, address: u64) -> bool {
        let holds = |extent: &Extent| address.wrapping_sub(extent.start.address) < extent.bytes;
        self.extents.iter().any(holds)
    }
}
