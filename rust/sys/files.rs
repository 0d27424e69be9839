// SPDX-License-Identifier: GPL-2.0-only
//! Files in cgroupfs, sysfs and debugfs.

use core::fmt;

use kernel::error::to_result;
use kernel::ffi::{c_int, c_uint, c_void};
use kernel::prelude::*;
use pagewright_core::GroupId;

use crate::c;
use crate::cgroup::Path;
use crate::ffi::errno;
pub use crate::refusal::{show_last_error, Refusal};
use crate::refuse;

/// One write to a file.
pub struct Write<'a> {
    /// The id of the file's group: the root's, outside cgroupfs.
    pub group: GroupId,
    /// Whether the file was opened with `CAP_SYS_ADMIN` in the initial user namespace.
    pub privileged: bool,
    /// What was written.
    pub text: &'a [u8],
}

impl<'a> Write<'a> {
    /// What the boot line or a test asks for.
    pub fn by_kernel(group: GroupId, text: &'a [u8]) -> Write<'a> {
        Write {
            group,
            privileged: true,
            text,
        }
    }
}

/// Prints a file for the group with this id. Printing does not sleep.
pub type Show = fn(GroupId, &mut dyn fmt::Write) -> Result;
/// Takes a write.
pub type Store = fn(&Write<'_>) -> Result<(), Refusal>;

/// Where a file appears.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    /// In every cgroup, as `palloc.NAME`. The group may be removed while the file is in use.
    Groups,
    /// In every cgroup but the root.
    ChildGroups,
    /// In every cgroup, as the one file that [`crate::cgroup::notify`] is about.
    GroupEvents,
    /// In `/sys/kernel/mm/palloc`. The name may start with one directory.
    Sysfs,
    /// In `/sys/kernel/debug/palloc`.
    Debugfs,
}

/// A file.
pub struct File {
    place: Place,
    name: &'static core::ffi::CStr,
    show: Option<Show>,
    store: Option<Store>,
    joining: Option<Joining>,
}

/// How the writes through one descriptor belong together.
#[derive(Clone, Copy)]
enum Joining {
    /// They are one text. This prints one that brings back the present state.
    Parts(Show),
    /// They are a stream of lines.
    Lines,
}

impl File {
    /// A file that can be neither read nor written yet.
    pub const fn new(place: Place, name: &'static core::ffi::CStr) -> File {
        File {
            place,
            name,
            show: None,
            store: None,
            joining: None,
        }
    }

    /// Makes it readable.
    pub const fn show(self, show: Show) -> File {
        File {
            show: Some(show),
            ..self
        }
    }

    /// Makes it writable.
    pub const fn store(self, store: Store) -> File {
        File {
            store: Some(store),
            ..self
        }
    }

    /// Joins the writes through one descriptor into one text, since shells write a line at a time.
    /// If a later part is refused, what `snapshot` printed before the first is stored again.
    /// A text that is [unfinished](Refusal::UNFINISHED) waits for its next part.
    /// This is for sysfs and debugfs.
    pub const fn in_parts(self, snapshot: Show) -> File {
        File {
            joining: Some(Joining::Parts(snapshot)),
            ..self
        }
    }

    /// Keeps back the unfinished last line of a write of several, since programs write a buffer at a
    /// time. The next write goes on with it, and closing the file ends it. This is for sysfs.
    pub const fn in_lines(self) -> File {
        File {
            joining: Some(Joining::Lines),
            ..self
        }
    }

    /// Adds `files` for good. Call it from an initcall.
    pub fn register(files: &'static [File]) -> Result {
        files.iter().try_for_each(|file| {
            let (add, flags): (unsafe extern "C" fn(_, _, _) -> c_int, c_uint) = match file.place {
                Place::Groups => (c::pagewright_add_cgroup_file, 0),
                Place::ChildGroups => (
                    c::pagewright_add_cgroup_file,
                    c::PAGEWRIGHT_FILE_NOT_ON_ROOT,
                ),
                Place::GroupEvents => (c::pagewright_add_cgroup_file, c::PAGEWRIGHT_FILE_EVENTS),
                Place::Sysfs => (c::pagewright_add_sysfs_file, 0),
                Place::Debugfs => (c::pagewright_add_debugfs_file, 0),
            };
            let flags = flags
                | file.show.map_or(0, |_| c::PAGEWRIGHT_FILE_READ)
                | file.store.map_or(0, |_| c::PAGEWRIGHT_FILE_WRITE);
            // SAFETY: the name and the file are static, as the hooks below require.
            to_result(unsafe {
                add(
                    file.name.as_ptr().cast(),
                    flags,
                    core::ptr::from_ref(file).cast(),
                )
            })
        })
    }

    fn apply(&self, write: &Write<'_>) -> Result<(), Refusal> {
        self.store
            .ok_or_else(|| refuse!(EACCES, "the file is read-only"))?(write)
    }

    fn record(&self, group: GroupId, refusal: Refusal) -> Error {
        let name = self.name.to_bytes().escape_ascii();
        match self.place {
            Place::Sysfs | Place::Debugfs => refusal.record(format_args!("{name}")),
            _ => refusal.record(format_args!("palloc.{name} of {}", Path(group))),
        }
        refusal.error()
    }
}

/// Text that grows as it is written. That may sleep.
pub struct Buffer(KVVec<u8>);

impl Default for Buffer {
    fn default() -> Buffer {
        Buffer(KVVec::new())
    }
}

impl fmt::Display for Buffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(core::str::from_utf8(&self.0).map_err(|_| fmt::Error)?)
    }
}

impl fmt::Write for Buffer {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.0
            .extend_from_slice(text.as_bytes(), GFP_KERNEL)
            .map_err(|_| fmt::Error)
    }
}

/// The most bytes of a line that wait for its end.
const LONGEST_LINE: usize = 4096;

/// What has been written through one descriptor of a file that joins its writes.
struct Draft {
    file: &'static File,
    text: KVVec<u8>,
    snapshot: Buffer,
    /// Once a part is refused, so is the rest, which would otherwise pass for a whole text.
    refused: Option<Error>,
    /// Whether an earlier part has changed anything.
    is_applied: bool,
    /// What is wrong with the text if no more of it comes.
    unfinished: Option<Refusal>,
}

impl Draft {
    fn add_lines(&mut self, part: &Write<'_>) -> Result {
        self.refused.map_or(Ok(()), Err)?;
        let stands_alone = self.text.is_empty() && !part.text.contains(&b'\n');
        let mut text = core::mem::replace(&mut self.text, KVVec::new());
        text.extend_from_slice(part.text, GFP_KERNEL)?;
        let end = match text.iter().rposition(|&byte| byte == b'\n') {
            _ if stands_alone => text.len(),
            last => last.map_or(0, |newline| newline + 1),
        };
        let (text, rest) = text.split_at(end);
        let outcome = match rest.len() {
            0..=LONGEST_LINE => self
                .text
                .extend_from_slice(rest, GFP_KERNEL)
                .map_err(Error::from)
                .map_err(Refusal::from),
            _ => Err(refuse!(E2BIG, "a line has over {LONGEST_LINE} bytes")),
        };
        outcome
            .and_then(|()| self.file.apply(&Write { text, ..*part }))
            .map_err(|refusal| {
                let error = self.file.record(part.group, refusal);
                // The next write would start in the middle of a line.
                (self.text, self.refused) = (KVVec::new(), (!rest.is_empty()).then_some(error));
                error
            })
    }

    /// The file is being closed, which cannot fail. A refusal shows only as the last error.
    fn finish(mut self) {
        if let Some(refusal) = self.unfinished.take() {
            self.file.record(GroupId::ROOT, refusal);
        }
        if matches!(self.file.joining, Some(Joining::Lines)) && !self.text.is_empty() {
            let _ = self.add_lines(&Write {
                group: GroupId::ROOT,
                privileged: false,
                text: b"\n",
            });
        }
    }

    fn add_part(&mut self, snapshot: Show, part: &Write<'_>, first: bool) -> Result {
        let file = self.file;
        self.refused.map_or(Ok(()), Err)?;
        if first {
            (self.text, self.snapshot, self.is_applied) = (KVVec::new(), Buffer::default(), false);
            snapshot(part.group, &mut self.snapshot)?;
        }
        self.text.extend_from_slice(part.text, GFP_KERNEL)?;
        let apply = |text: &[u8]| file.apply(&Write { text, ..*part });
        self.unfinished = None;
        match apply(&self.text) {
            Ok(()) => self.is_applied = true,
            Err(refusal) if refusal.error() == Refusal::UNFINISHED => {
                self.unfinished = Some(refusal)
            }
            Err(refusal) => {
                if self.is_applied {
                    // This fails only if a group has meanwhile come to rely on the partial text.
                    let _ = apply(&self.snapshot.0);
                }
                return Err(*self.refused.insert(file.record(part.group, refusal)));
            }
        }
        Ok(())
    }
}

struct Seq(*mut c::seq_file);

impl fmt::Write for Seq {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        // SAFETY: a `Seq` lives only while its file is being shown. On overflow Linux starts again.
        unsafe { c::pagewright_file_print(self.0, text.as_ptr(), text.len()) };
        Ok(())
    }
}

/// # Safety
///
/// `file` was registered, and `seq` is being shown.
#[no_mangle]
unsafe extern "C" fn pagewright_hook_file_show(
    file: *const c_void,
    group: c_uint,
    seq: *mut c::seq_file,
) -> c_int {
    // SAFETY: by this function's requirements.
    let file = unsafe { &*file.cast::<File>() };
    errno(
        file.show
            .map_or(Err(EACCES), |show| show(GroupId(group), &mut Seq(seq))),
    )
}

/// # Safety
///
/// `file` was registered, and `text` has `len` bytes. `draft` is null, or the caller's exclusive
/// place for a pointer that starts as null and is set only here.
#[no_mangle]
unsafe extern "C" fn pagewright_hook_file_store(
    file: *const c_void,
    group: c_uint,
    privileged: bool,
    text: *const u8,
    len: usize,
    offset: c::loff_t,
    draft: *mut *mut c_void,
) -> c_int {
    // SAFETY: by this function's requirements.
    let (file, text, place) = unsafe {
        (
            &*file.cast::<File>(),
            core::slice::from_raw_parts(text, len),
            draft.as_mut(),
        )
    };
    let write = Write {
        group: GroupId(group),
        privileged,
        text,
    };
    let Some((joining, place)) = file.joining.zip(place) else {
        return errno(
            file.apply(&write)
                .map_err(|refusal| file.record(write.group, refusal)),
        );
    };
    let first = offset == 0 || place.is_null();
    if place.is_null() {
        let blank = Draft {
            file,
            text: KVVec::new(),
            snapshot: Buffer::default(),
            refused: None,
            is_applied: false,
            unfinished: None,
        };
        let Ok(blank) = KBox::new(blank, GFP_KERNEL) else {
            return ENOMEM.to_errno();
        };
        *place = KBox::into_raw(blank).cast();
    }
    // SAFETY: the place holds a boxed draft, and is the caller's alone.
    let draft = unsafe { &mut *place.cast::<Draft>() };
    errno(match joining {
        Joining::Parts(snapshot) => draft.add_part(snapshot, &write, first),
        Joining::Lines => draft.add_lines(&write),
    })
}

/// # Safety
///
/// `draft` is null or was set by the function above, and is not used again.
#[no_mangle]
unsafe extern "C" fn pagewright_hook_file_release(draft: *mut c_void) {
    if !draft.is_null() {
        // SAFETY: by this function's requirements.
        KBox::into_inner(unsafe { KBox::from_raw(draft.cast::<Draft>()) }).finish();
    }
}
