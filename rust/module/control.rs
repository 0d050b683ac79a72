// SPDX-License-Identifier: GPL-2.0

//! A policy's directory in sysfs: its switch, its tunables and its statistics.

use crate::sys::policy::{Listener, PolicyId, Reason, Stop};
use crate::sys::sysfs::{Attribute, Dir, Entry, Output};
use crate::sys::{context::Unlocked, counter::Counter};
use core::fmt::Write;
use core::ops::RangeInclusive;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use kernel::sync::lock::{mutex::MutexBackend, Guard};
use kernel::sync::{Arc, Mutex};
use kernel::{c_str, new_mutex, prelude::*};

/// A policy while it is on. Switching it off, or unloading the module, drops it.
pub(crate) trait Policy: Send + Sized + 'static {
    const NAME: &'static CStr;
    const COUNTERS: &'static [&'static Counter];
    /// Files beside `enabled` that are more than a number in a range.
    const FILES: &'static [File<Self>] = &[];
    /// Files under `stats/` that are read from the policy's state.
    const GAUGES: &'static [File<Self>] = &[];

    /// Not a constant, which in Rust 1.85 cannot refer to an atomic.
    fn tunables() -> &'static [&'static Tunable];

    /// Builds the state and registers the hooks.
    fn start(cx: &Unlocked, id: PolicyId) -> Result<Self>;

    /// A tunable has been written.
    fn tuned(&self, _cx: &Unlocked) {}
}

/// Declares the kernel module, and a Rust module for each policy whose option is set.
macro_rules! policies {
    ($name:ident: $($module:ident::$policy:ident if $option:ident,)*) => {
        $(#[cfg($option)] mod $module;)*

        /// Fields drop in order: each policy stops and leaves sysfs before the root goes.
        #[allow(dead_code)]
        struct $name {
            $(#[cfg($option)] $module: control::Control<$module::$policy>,)*
            root: sys::sysfs::Dir,
        }

        impl kernel::Module for $name {
            fn init(_module: &'static ThisModule) -> Result<Self> {
                let root = sys::sysfs::Dir::root()?;
                Ok(Self {
                    $(#[cfg($option)] $module: control::Control::new(&root)?,)*
                    root,
                })
            }
        }
    };
}

/// A number that root can set, within a range. It keeps its value while the policy is off.
pub(crate) struct Tunable {
    name: &'static CStr,
    value: AtomicUsize,
    range: RangeInclusive<usize>,
}

impl Tunable {
    pub(crate) const fn new(
        name: &'static CStr,
        default: usize,
        range: RangeInclusive<usize>,
    ) -> Self {
        let value = AtomicUsize::new(default);
        Self { name, value, range }
    }

    #[inline]
    pub(crate) fn get(&self) -> usize {
        self.value.load(Relaxed)
    }
}

/// Declares a module of tunables, one line each, and `ALL`, the list of them.
///
/// ```ignore
/// tunables!(tunables { threshold: 2, 1..=255; });
/// tunables::threshold.get();
/// ```
macro_rules! tunables {
    ($module:ident { $($(#[$doc:meta])* $name:ident: $default:expr, $range:expr;)* }) => {
        #[allow(non_upper_case_globals)]
        pub(crate) mod $module {
            #[allow(unused_imports)]
            use {super::*, $crate::control::Tunable};
            $(
                $(#[$doc])*
                pub(crate) static $name: Tunable =
                    Tunable::new(kernel::c_str!(stringify!($name)), $default, $range);
            )*
            pub(crate) static ALL: &[&Tunable] = &[$(&$name),*];
        }
    };
}

/// Writes a file's text. The policy is `None` while it is off.
pub(crate) type Show<P> = fn(Option<&P>, &mut Output<'_>) -> Result;
/// Takes a file's new text. The policy is `None` while it is off.
pub(crate) type Store<P> = fn(Option<&P>, &Unlocked, &str) -> Result;

/// A file with code of its own. The policy cannot be switched while that runs.
pub(crate) struct File<P> {
    pub(crate) name: &'static CStr,
    pub(crate) mode: u16,
    pub(crate) show: Show<P>,
    pub(crate) store: Option<Store<P>>,
}

impl<P> File<P> {
    /// A file that anyone reads and nobody writes.
    pub(crate) const fn read_only(name: &'static CStr, show: Show<P>) -> Self {
        Self {
            name,
            mode: 0o444,
            show,
            store: None,
        }
    }
}

/// Parses a decimal number within `range`, or fails with `EINVAL`.
pub(crate) fn parse(text: &str, range: RangeInclusive<usize>) -> Result<usize> {
    let number = text.parse().ok().filter(|number| range.contains(number));
    number.ok_or(EINVAL)
}

/// Writes a number as a file's whole text.
pub(crate) fn show_number(out: &mut Output<'_>, number: usize) -> Result {
    Ok(writeln!(out, "{number}")?)
}

#[pin_data]
struct Switch<P> {
    id: PolicyId,
    /// The policy, if it is on.
    #[pin]
    policy: Mutex<Option<P>>,
}

impl<P: Policy> Switch<P> {
    /// Locks the policy. One that the kernel has rejected is switched off first.
    fn lock(&self) -> Guard<'_, Option<P>, MutexBackend> {
        let mut policy = self.policy.lock();
        if self.id.rejection().is_some() {
            *policy = None;
        }
        policy
    }

    fn set(&self, cx: &Unlocked, on: bool) -> Result {
        let mut policy = self.lock();
        if !on {
            *policy = None;
        } else if policy.is_none() {
            self.id.pardon();
            *policy = Some(P::start(cx, self.id)?);
        }
        Ok(())
    }
}

impl<P: Policy> Stop for Switch<P> {
    fn stop_if_rejected(&self) {
        // Every policy is told, and another's switch may be held for long.
        if self.id.rejection().is_some() {
            drop(self.lock());
        }
    }
}

enum Item<P: Policy> {
    Enabled(Arc<Switch<P>>),
    Fault(PolicyId),
    Tunable(Arc<Switch<P>>, &'static Tunable),
    Counter(&'static Counter),
    File(Arc<Switch<P>>, &'static File<P>),
}

impl<P: Policy> Attribute for Item<P> {
    fn show(&self, out: &mut Output<'_>) -> Result {
        match self {
            Self::Enabled(switch) => show_number(out, switch.lock().is_some().into()),
            Self::Fault(id) => {
                let reason = id.rejection();
                Ok(writeln!(
                    out,
                    "{}",
                    reason.as_ref().map_or("none", Reason::as_str)
                )?)
            }
            Self::Tunable(_, tunable) => show_number(out, tunable.get()),
            Self::Counter(counter) => show_number(out, counter.get() as usize),
            Self::File(switch, file) => (file.show)(switch.lock().as_ref(), out),
        }
    }

    fn store(&self, cx: &Unlocked, text: &str) -> Result {
        match self {
            Self::Enabled(switch) => switch.set(cx, parse(text, 0..=1)? == 1),
            Self::Tunable(switch, tunable) => {
                let value = parse(text, tunable.range.clone())?;
                tunable.value.store(value, Relaxed);
                switch.lock().iter().for_each(|policy| policy.tuned(cx));
                Ok(())
            }
            Self::Fault(_) | Self::Counter(_) => Err(EACCES),
            Self::File(switch, file) => file.store.ok_or(EACCES)?(switch.lock().as_ref(), cx, text),
        }
    }
}

/// A policy's directory. Dropping it removes the files, and the last of them stops the policy.
pub(crate) struct Control<P: Policy> {
    _listener: Listener<Switch<P>>,
    _entries: KVec<Entry<Item<P>>>,
}

impl<P: Policy> Control<P> {
    pub(crate) fn new(root: &Dir) -> Result<Self> {
        let id = PolicyId::named(P::NAME)?;
        let switch = pin_init!(Switch::<P> { id, policy <- new_mutex!(None, "pagewise_switch") });
        let switch = Arc::pin_init(switch, GFP_KERNEL)?;
        let listener = Listener::new(switch.clone())?;
        let dir = root.subdir(P::NAME)?;
        let stats = dir.subdir(c_str!("stats"))?;
        let mut entries = KVec::new();
        let mut add = |dir: &Dir, name, mode, item| -> Result {
            Ok(entries.push(dir.add(name, mode, item)?, GFP_KERNEL)?)
        };
        for tunable in P::tunables() {
            add(
                &dir,
                tunable.name,
                0o644,
                Item::Tunable(switch.clone(), tunable),
            )?;
        }
        for counter in P::COUNTERS {
            add(&stats, counter.name(), 0o444, Item::Counter(counter))?;
        }
        for (dir, files) in [(&dir, P::FILES), (&stats, P::GAUGES)] {
            for file in files {
                add(dir, file.name, file.mode, Item::File(switch.clone(), file))?;
            }
        }
        add(&dir, c_str!("fault"), 0o444, Item::Fault(id))?;
        add(&dir, c_str!("enabled"), 0o644, Item::Enabled(switch))?;
        Ok(Self {
            _listener: listener,
            _entries: entries,
        })
    }
}
