// SPDX-License-Identifier: GPL-2.0

//! Directories and files under `/sys/kernel/mm/pagewise`.

use super::{context::Unlocked, raw};
use core::{fmt, mem::MaybeUninit, ptr::NonNull};
use kernel::{bindings, error::to_result, ffi, page::PAGE_SIZE, prelude::*, types::Opaque};

/// A sysfs directory, removed when it and all that is in it have been dropped.
///
/// # Invariants
///
/// Owns a reference to the kobject.
pub(crate) struct Dir(NonNull<bindings::kobject>);

// SAFETY: kobjects are reference-counted atomically, and sysfs does its own locking.
unsafe impl Send for Dir {}
// SAFETY: As above.
unsafe impl Sync for Dir {}

impl Dir {
    pub(crate) fn root() -> Result<Self> {
        let name = kernel::c_str!("pagewise").as_char_ptr();
        // SAFETY: The parent is set during boot and stays. It returns a reference or null.
        let raw = unsafe { bindings::kobject_create_and_add(name, bindings::mm_kobj) };
        NonNull::new(raw).map(Self).ok_or(ENOMEM)
    }

    pub(crate) fn subdir(&self, name: &CStr) -> Result<Self> {
        // SAFETY: The parent is live and the name is copied. It returns a reference or null.
        let raw = unsafe { bindings::kobject_create_and_add(name.as_char_ptr(), self.0.as_ptr()) };
        NonNull::new(raw).map(Self).ok_or(ENOMEM)
    }

    /// Adds a file with the given permission bits.
    pub(crate) fn add<A: Attribute>(
        &self,
        name: &'static CStr,
        mode: u16,
        attribute: A,
    ) -> Result<Entry<A>> {
        let mut raw = bindings::kobj_attribute::default();
        raw.attr.name = name.as_char_ptr();
        raw.attr.mode = mode;
        raw.show = Some(Node::<A>::show);
        raw.store = Some(Node::<A>::store);
        let raw = Opaque::new(raw);
        let node = KBox::pin(Node { raw, attribute }, GFP_KERNEL)?;
        // SAFETY: The node is pinned, and `Entry` removes the file before freeing it.
        to_result(unsafe { raw::pw_sysfs_create_file(self.0.as_ptr(), node.raw.get()) })?;
        // SAFETY: `self` holds a reference, so another can be taken.
        unsafe { bindings::kobject_get(self.0.as_ptr()) };
        let dir = Self(self.0);
        Ok(Entry { node, dir })
    }
}

impl Drop for Dir {
    fn drop(&mut self) {
        // SAFETY: `self` owns a reference.
        unsafe { bindings::kobject_put(self.0.as_ptr()) }
    }
}

/// What reading and writing a file do. Both may sleep.
pub(crate) trait Attribute: Send + Sync + 'static {
    fn show(&self, out: &mut Output<'_>) -> Result;
    /// `text` has no white space at either end.
    fn store(&self, cx: &Unlocked, text: &str) -> Result;
}

/// The page that a file's text goes to, with `write!`. Text that does not fit is an error.
pub(crate) struct Output<'a> {
    page: &'a mut [MaybeUninit<u8>],
    len: usize,
}

impl fmt::Write for Output<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let end = self.len.saturating_add(text.len());
        let room = self.page.get_mut(self.len..end).ok_or(fmt::Error)?;
        for (slot, byte) in room.iter_mut().zip(text.bytes()) {
            slot.write(byte);
        }
        self.len = end;
        Ok(())
    }
}

/// `raw` is first, so the pointer that sysfs passes back is one to the whole node.
#[repr(C)]
struct Node<A> {
    raw: Opaque<bindings::kobj_attribute>,
    attribute: A,
}

impl<A: Attribute> Node<A> {
    /// # Safety
    ///
    /// `raw` must be in a live `Node<A>`, and `page` must be a page for this call alone.
    unsafe extern "C" fn show(
        _dir: *mut bindings::kobject,
        raw: *mut bindings::kobj_attribute,
        page: *mut ffi::c_char,
    ) -> isize {
        // SAFETY: By this function's contract. sysfs keeps the last byte for itself.
        let (node, page) = unsafe {
            (
                &*raw.cast::<Self>(),
                core::slice::from_raw_parts_mut(page.cast(), PAGE_SIZE - 1),
            )
        };
        let mut out = Output { page, len: 0 };
        match node.attribute.show(&mut out) {
            Ok(()) => out.len as isize,
            Err(error) => error.to_errno() as isize,
        }
    }

    /// # Safety
    ///
    /// `raw` must be in a live `Node<A>`, and `bytes` must hold `len` bytes.
    unsafe extern "C" fn store(
        _dir: *mut bindings::kobject,
        raw: *mut bindings::kobj_attribute,
        bytes: *const ffi::c_char,
        len: usize,
    ) -> isize {
        // SAFETY: By this function's contract.
        let (node, bytes) = unsafe {
            (
                &*raw.cast::<Self>(),
                core::slice::from_raw_parts(bytes, len),
            )
        };
        let text = core::str::from_utf8(bytes).map_err(|_| EINVAL);
        // SAFETY: sysfs calls this from `write()`.
        let cx = unsafe { Unlocked::assume() };
        match text.and_then(|text| node.attribute.store(&cx, text.trim())) {
            Ok(()) => len as isize,
            Err(error) => error.to_errno() as isize,
        }
    }
}

/// A file in a [`Dir`]. Dropping it removes the file, and waits for readers and writers.
pub(crate) struct Entry<A: Attribute> {
    node: Pin<KBox<Node<A>>>,
    dir: Dir,
}

// SAFETY: The C attribute is only read once it has been added, and `A` is `Send` and `Sync`.
unsafe impl<A: Attribute> Send for Entry<A> {}
// SAFETY: As above.
unsafe impl<A: Attribute> Sync for Entry<A> {}

impl<A: Attribute> Drop for Entry<A> {
    fn drop(&mut self) {
        // SAFETY: `Dir::add` put this attribute in this directory, and both are live.
        unsafe {
            let attr = core::ptr::addr_of!((*self.node.raw.get()).attr);
            bindings::sysfs_remove_file_ns(self.dir.0.as_ptr(), attr, core::ptr::null());
        }
    }
}
