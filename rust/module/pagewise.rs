// SPDX-License-Identifier: GPL-2.0

//! Pagewise: memory policies that are switched at run time.
//!
//! `sys` is the only code that touches the kernel's C interfaces. `policy` holds the algorithms.
//! Each remaining module is the safe adapter that joins one algorithm to its hooks.

#![deny(unsafe_code)]

#[allow(unsafe_code)]
#[macro_use]
mod sys;
#[macro_use]
mod control;

// The host's tests and trace replay use parts that the module does not.
#[allow(dead_code, unreachable_pub, unused_imports)]
#[path = "../policy/src/lib.rs"]
mod policy;

#[cfg(CONFIG_TRANSPARENT_HUGEPAGE)]
mod amsqm;
mod dulo;
mod ncc;
mod srm;
mod token;

use kernel::prelude::*;
use sys::watchdog::PolicyId;

module! {
    type: Pagewise,
    name: "pagewise",
    description: "Memory policies that are switched at run time",
    license: "GPL",
}

/// Fields drop in order: each policy stops and leaves sysfs before the root goes.
struct Pagewise {
    #[cfg(CONFIG_TRANSPARENT_HUGEPAGE)]
    _amsqm: control::Control<amsqm::Amsqm>,
    _dulo: control::Control<dulo::Dulo>,
    _ncc: control::Control<ncc::Ncc>,
    _token: control::Control<token::Token>,
    _srm: control::Control<srm::SrmBuffer>,
    _root: sys::sysfs::Dir,
}

impl kernel::Module for Pagewise {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        let root = sys::sysfs::Dir::root()?;
        Ok(Self {
            #[cfg(CONFIG_TRANSPARENT_HUGEPAGE)]
            _amsqm: control::Control::new(&root, PolicyId::AMSQM)?,
            _dulo: control::Control::new(&root, PolicyId::DULO)?,
            _ncc: control::Control::new(&root, PolicyId::NCC)?,
            _token: control::Control::new(&root, PolicyId::TOKEN)?,
            _srm: control::Control::new(&root, PolicyId::SRM)?,
            _root: root,
        })
    }
}
