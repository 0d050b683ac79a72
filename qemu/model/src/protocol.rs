// SPDX-License-Identifier: GPL-2.0
//! How the guest speaks to the model. qemu/probe is the other end.
//!
//! The plugin can see an instruction's bytes and the address that it loads
//! from, and nothing else. So the probe sends a 12-bit word by loading from
//! that offset in a page, with an instruction that occurs nowhere else. The
//! word's top four bits are a message and the rest is its argument. Longer data
//! goes ahead of its message, a byte a word.

/// What an instruction means to the model.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Instruction {
    Ordinary,
    /// Sends a word.
    Port,
    /// Touches the memory that the next [`Message::Chunk`] describes.
    Locate,
    /// The disk driver's copy, which real hardware would do by DMA.
    Dma,
    /// Empties the TLB.
    FlushAll,
    /// Drops a TLB entry, for an address that the plugin cannot see.
    FlushOne,
}

impl Instruction {
    /// Classifies an x86-64 instruction in kernel code.
    pub fn decode(bytes: &[u8]) -> Self {
        let unprefixed = match bytes {
            [0x40..=0x4f, rest @ ..] => rest,
            _ => bytes,
        };
        match *unprefixed {
            // movb 0x5057000N(%rax), %al
            [0x8a, 0x80, 1, 0, 0x57, 0x50] => Self::Port,
            [0x8a, 0x80, 2, 0, 0x57, 0x50] => Self::Locate,
            // ds ds rep movsq
            [0x3e, 0x3e, 0xf3, 0x48, 0xa5] => Self::Dma,
            // mov to %cr3 or %cr4
            [0x0f, 0x22, 0xd8..=0xe7] => Self::FlushAll,
            // invlpg
            [0x0f, 0x01, 0x38..=0x3f | 0x78..=0x7f | 0xb8..=0xbf, ..] => Self::FlushOne,
            _ => Self::Ordinary,
        }
    }
}

/// A phase is `Chunk`s, `Socket`s and `Cpu`s, `Begin`, `Join` and `Count` from every
/// CPU, the work with its `Switch`es, `Leave` from every CPU, `Workload`s, `End`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// The MiB of memory that was just located starts at this page frame.
    Chunk { node: u8, frame: u64 },
    /// This node has CPUs.
    Socket { node: u8 },
    /// The label of a workload.
    Workload { index: u8, name: String },
    /// The machine is described: simulate it, starting with empty caches.
    Begin,
    /// The sending CPU is on this node.
    Join { node: u8 },
    /// The sending CPU now runs a task whose page tables start at this frame.
    Switch { workload: u8, root: u64 },
    /// The sending CPU forgets what it has counted so far.
    Count,
    /// The sending CPU hands in its counts.
    Leave,
    /// Stop simulating. A phase without a name was only a warm-up.
    End { phase: String },
    /// The machine has one more CPU.
    Cpu,
    /// Until its next `Switch`, the sending CPU fills only some ways of its socket's cache.
    Confine,
}

/// Assembles one CPU's words into messages.
#[derive(Debug, Default)]
pub(crate) struct Receiver {
    data: Vec<u8>,
}

impl Receiver {
    const LONGEST: usize = 64;

    /// Takes the address of a [`Instruction::Port`] load.
    pub(crate) fn push(&mut self, address: u64) -> Option<Message> {
        let (kind, argument) = ((address >> 8) & 0xf, address as u8);
        if kind == 0 {
            if self.data.len() < Self::LONGEST {
                self.data.push(argument);
            }
            return None;
        }
        let message = self.message(kind, argument);
        self.data.clear();
        message
    }

    fn message(&self, kind: u64, argument: u8) -> Option<Message> {
        let number = || Some(u32::from_le_bytes(self.data[..].try_into().ok()?).into());
        let text = || String::from_utf8_lossy(&self.data).into_owned();
        Some(match kind {
            1 => Message::Chunk {
                node: argument,
                frame: number()?,
            },
            2 => Message::Socket { node: argument },
            3 => Message::Workload {
                index: argument,
                name: text(),
            },
            4 => Message::Begin,
            5 => Message::Join { node: argument },
            6 => Message::Switch {
                workload: argument,
                root: number()?,
            },
            7 => Message::Count,
            8 => Message::Leave,
            9 => Message::End { phase: text() },
            10 => Message::Cpu,
            11 => Message::Confine,
            _ => return None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::Instruction::{self, *};

    #[test]
    fn flushes_are_told_from_their_neighbours() {
        for (bytes, meaning) in [
            (&[0x0f, 0x22, 0xdf][..], FlushAll),      // mov %rdi, %cr3
            (&[0x41, 0x0f, 0x22, 0xd8], FlushAll),    // mov %r8, %cr3
            (&[0x0f, 0x22, 0xe0], FlushAll),          // mov %rax, %cr4
            (&[0x0f, 0x22, 0xd0], Ordinary),          // mov %rax, %cr2
            (&[0x0f, 0x20, 0xd8], Ordinary),          // mov %cr3, %rax
            (&[0x0f, 0x01, 0x3f], FlushOne),          // invlpg (%rdi)
            (&[0x41, 0x0f, 0x01, 0x7d, 0], FlushOne), // invlpg 0(%r13)
            (&[0x0f, 0x01, 0xf8], Ordinary),          // swapgs
            (&[0xf3, 0x48, 0xa5], Ordinary),          // rep movsq
        ] {
            assert_eq!(Instruction::decode(bytes), meaning, "{bytes:x?}");
        }
    }
}
