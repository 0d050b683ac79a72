// SPDX-License-Identifier: GPL-2.0

//! Files, as the page cache knows them.

use super::{folio::Folio, getters, raw};
use kernel::bindings;
use kernel::types::{ARef, Opaque};

/// # Invariants
///
/// It has an inode, which somebody holds.
#[repr(transparent)]
pub(crate) struct File(Opaque<bindings::address_space>);

impl File {
    /// # Safety
    ///
    /// `mapping` must meet the type's invariant for `'a`.
    pub(super) unsafe fn borrow<'a>(mapping: *mut bindings::address_space) -> &'a Self {
        // SAFETY: By this function's contract; the type is transparent.
        unsafe { &*mapping.cast() }
    }

    pub(super) fn raw(&self) -> *mut bindings::address_space {
        self.0.get()
    }

    /// Tells it from the other files that there are now.
    #[inline]
    pub(crate) fn address(&self) -> usize {
        self.raw() as usize
    }

    /// Also tells it from most earlier ones: the address alone passes to the next inode to use it.
    pub(crate) fn id(&self) -> usize {
        // SAFETY: The inode is held, by the type's invariant, and its number does not change.
        self.address() ^ unsafe { (*(*self.raw()).host).i_ino } << 32
    }

    getters! {
        /// Its size.
        pages -> usize = pw_file_pages;
        has_dirty_pages -> bool = pw_file_dirty;
    }

    /// Whether a page of it belongs to a running program or library.
    #[cfg(CONFIG_PAGEWISE_SRM)]
    pub(crate) fn is_code(&self, index: usize) -> bool {
        let file = self.raw();
        // SAFETY: The file is valid. Its mappings are looked at only under their lock.
        unsafe {
            if !raw::pw_file_mapped(file) {
                return false;
            }
            // A program that is running denies write access.
            if raw::pw_file_writers(file) < 0 {
                return true;
            }
            if !raw::pw_file_trylock_maps(file) {
                return false;
            }
            let vma = raw::pw_file_first_map(file, index);
            let code = !vma.is_null() && raw::pw_vma_flags(vma) & bindings::VM_EXEC as usize != 0;
            raw::pw_file_unlock_maps(file);
            code
        }
    }

    #[cfg(CONFIG_PAGEWISE_SRM)]
    pub(crate) fn is_mapped(&self) -> bool {
        // SAFETY: The file is valid.
        unsafe { raw::pw_file_mapped(self.raw()) }
    }

    /// A word of the colouring policy's own, which starts as 0 and lasts as long as the inode.
    #[cfg(CONFIG_PAGEWISE_SRM)]
    #[inline]
    pub(crate) fn tag(&self) -> u32 {
        // SAFETY: The file is valid.
        unsafe { raw::pw_file_tag(self.raw()) }
    }

    #[cfg(CONFIG_PAGEWISE_SRM)]
    pub(crate) fn set_tag(&self, tag: u32) {
        // SAFETY: The file is valid, and the store is atomic.
        unsafe { raw::pw_file_set_tag(self.raw(), tag) }
    }

    /// A word of the replicating policy's own, which starts as 0 and lasts as long as the inode.
    #[cfg(CONFIG_PAGEWISE_NCC)]
    #[inline]
    pub(crate) fn first_pass(&self) -> &core::sync::atomic::AtomicU64 {
        // SAFETY: The file is valid, and the kernel loads and stores the word atomically.
        unsafe {
            core::sync::atomic::AtomicU64::from_ptr(core::ptr::addr_of_mut!(
                (*self.raw()).first_pass
            ))
        }
    }

    /// The cached folio that holds a page.
    pub(crate) fn folio(&self, index: usize) -> Option<ARef<Folio>> {
        // SAFETY: The file is valid, and the function returns a reference or null.
        unsafe { Folio::adopt(raw::pw_file_folio(self.raw(), index)) }
    }
}
