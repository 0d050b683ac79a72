// SPDX-License-Identifier: GPL-2.0

//! Which disks and pages are ordered by cost.

#[derive(Clone, Copy, Debug)]
pub struct Scope {
    /// Also disks that do not rotate.
    pub all_devices: bool,
    /// Also swap-backed pages.
    pub anon: bool,
}

impl Scope {
    /// The module's defaults.
    pub const KERNEL: Self = Self {
        all_devices: false,
        anon: true,
    };

    pub fn has_disk(self, rotational: bool) -> bool {
        rotational || self.all_devices
    }

    pub fn has_pages(self, file: bool) -> bool {
        file || self.anon
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_on_rotating_disks_are_always_in() {
        let answers =
            |scope: Scope| [true, false].map(|kind| (scope.has_disk(kind), scope.has_pages(kind)));
        let opposite = Scope {
            all_devices: true,
            anon: false,
        };
        assert_eq!(answers(Scope::KERNEL), [(true, true), (false, true)]);
        assert_eq!(answers(opposite), [(true, true), (true, false)]);
    }
}
