// SPDX-License-Identifier: GPL-2.0

//! The options that take one of a few words.

use clap::ValueEnum;

macro_rules! choices {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $text:literal),+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
        pub enum $name { $(#[value(name = $text)] $variant),+ }

        impl $name {
            /// The spelling on the command line.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $text),+ }
            }
        }
    };
}

choices! {
    /// A kernel build. `Stock` lacks the patches, and so the module.
    Flavour { Release = "release", Debug = "debug", Stock = "stock" }
}
choices! {
    /// The filesystem on the guest's disk.
    Filesystem { Ext4 = "ext4", Xfs = "xfs" }
}
choices! {
    /// The transparent huge page mode.
    Thp { Always = "always", Madvise = "madvise", Never = "never" }
}
choices! {
    /// How QEMU runs guest code.
    Accel { Auto = "auto", Kvm = "kvm", Tcg = "tcg" }
}
