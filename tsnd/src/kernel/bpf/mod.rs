//! The tc-BPF program of `tsnd/bpf`: loading it, finding it again after a restart, and its tables.
//!
//! The filters that run it keep it and its tables alive. Pins only let a later tsnd open them.
#![expect(unsafe_code, reason = "aya has no access to a table whose layout is known only at run time")]

pub(crate) mod layout;

use std::ffi::CString;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::path::PathBuf;

use aya::maps::Map;
use aya::programs::SchedClassifier;
use nix::errno::Errno;
use serde::{Deserialize, Serialize};

use super::{KernelError, Result};
use layout::Table;

const OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/tsnd.bpf.o"));
const PINS: &str = "/sys/fs/bpf/tsnd";

const LOOKUP: i32 = 1;
const UPDATE: i32 = 2;
const DELETE: i32 = 3;
const NEXT_KEY: i32 = 4;
const PIN: i32 = 6;
const OPEN_PIN: i32 = 7;
const PROGRAM_BY_ID: i32 = 13;
const MAP_BY_ID: i32 = 14;
const WITH_LOCK: u64 = 4;

/// What a later tsnd finds a loaded program by. The kernel does not reuse the ids.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Identity {
    /// A hash of the code, as another release's may have other tables.
    code: u32,
    program: u32,
    tables: Vec<u32>,
}

/// What a filter needs to run the program.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Handle {
    pub(super) descriptor: RawFd,
    pub(super) id: u32,
}

pub(crate) struct Program {
    pub(crate) identity: Identity,
    descriptor: OwnedFd,
    /// In the order of [`Table::ALL`].
    tables: Vec<OwnedFd>,
}

/// A 32-bit member of the request, in a word of its own.
fn narrow(value: u32) -> u64 {
    if cfg!(target_endian = "big") { u64::from(value) << 32 } else { value.into() }
}

/// # Safety
/// `request` must be what the kernel expects of `command`, and any pointer in it valid for that.
unsafe fn call(command: i32, request: &[u64]) -> Result<libc::c_long> {
    // SAFETY: the pointer and the length are those of `request`, and the caller vouches for its content.
    Ok(Errno::result(unsafe {
        libc::syscall(libc::SYS_bpf, command, request.as_ptr(), size_of_val(request))
    })?)
}

/// By its pin, or else by its id, which takes CAP_SYS_ADMIN.
fn open(pin: &CString, by_id: i32, id: u32) -> Option<OwnedFd> {
    // SAFETY: one request has the address of a terminated path, and the other an id. Both return a new descriptor.
    unsafe {
        let descriptor = call(OPEN_PIN, &[pin.as_ptr() as u64]).or_else(|_| call(by_id, &[narrow(id)]));
        Some(OwnedFd::from_raw_fd(descriptor.ok()? as RawFd))
    }
}

impl Identity {
    fn directory(&self) -> PathBuf {
        PathBuf::from(format!("{PINS}/{}", self.program))
    }

    fn pin(&self, name: &str) -> CString {
        CString::new(format!("{PINS}/{}/{name}", self.program)).unwrap_or_default()
    }

    pub(crate) fn unpin(&self) {
        // There may be no pins, and other daemons may have theirs.
        let _ = std::fs::remove_dir_all(self.directory()).and_then(|()| std::fs::remove_dir(PINS));
    }
}

/// The innermost cause says most, except for the verifier, whose last lines do.
fn refusal(error: impl std::error::Error + 'static) -> KernelError {
    let causes =
        || std::iter::successors(Some(&error as &(dyn std::error::Error + 'static)), |it| it.source());
    let code = causes().find_map(|cause| cause.downcast_ref::<std::io::Error>()?.raw_os_error());
    let text = error.to_string();
    let lines: Vec<&str> = text.lines().filter(|line| !line.is_empty()).collect();
    KernelError {
        code: code.unwrap_or(libc::EINVAL),
        text: Some(lines[lines.len().saturating_sub(5)..].join("; ")),
    }
}

impl Program {
    pub(crate) fn load() -> Result<Self> {
        let missing = || KernelError::garbled("the BPF object is incomplete");
        let mut object = aya::EbpfLoader::new().btf(None).load(OBJECT).map_err(refusal)?;
        let program: &mut SchedClassifier =
            object.program_mut("tsnd").ok_or_else(missing)?.try_into().map_err(refusal)?;
        program.load().map_err(refusal)?;
        let (id, descriptor) = (program.info().map_err(refusal)?.id(), program.fd().map_err(refusal)?);
        let descriptor = descriptor.as_fd().try_clone_to_owned()?;
        let table = |table: Table| match object.map(table.name()) {
            Some(Map::HashMap(data) | Map::Array(data)) => {
                let info = data.info().map_err(refusal)?;
                if (info.key_size() as usize, info.value_size() as usize) != table.sizes() {
                    return Err(KernelError::garbled(format!(
                        "the table {} has another layout",
                        table.name()
                    )));
                }
                Ok((info.id(), data.fd().as_fd().try_clone_to_owned()?))
            }
            _ => Err(missing()),
        };
        let (ids, tables) = Table::ALL.into_iter().map(table).collect::<Result<_>>()?;
        Ok(Self {
            identity: Identity { code: crate::hash::fnv1a(OBJECT), program: id, tables: ids },
            descriptor,
            tables,
        })
    }

    /// The one that an earlier tsnd of this release has loaded, with its sequence numbers and histories.
    pub(crate) fn adopt(identity: &Identity) -> Option<Self> {
        (identity.code == crate::hash::fnv1a(OBJECT) && identity.tables.len() == Table::ALL.len())
            .then_some(())?;
        let table = |(table, &id): (Table, &u32)| open(&identity.pin(table.name()), MAP_BY_ID, id);
        Some(Self {
            descriptor: open(&identity.pin("program"), PROGRAM_BY_ID, identity.program)?,
            tables: Table::ALL.into_iter().zip(&identity.tables).map(table).collect::<Option<_>>()?,
            identity: identity.clone(),
        })
    }

    pub(crate) fn pin(&self) -> Result<()> {
        std::fs::create_dir_all(self.identity.directory())?;
        let tables = Table::ALL.into_iter().map(Table::name).zip(&self.tables);
        for (name, descriptor) in tables.chain([("program", &self.descriptor)]) {
            let path = self.identity.pin(name);
            // SAFETY: the request has the address of a terminated path, and then a descriptor.
            unsafe { call(PIN, &[path.as_ptr() as u64, narrow(descriptor.as_raw_fd() as u32)]) }?;
        }
        Ok(())
    }

    pub(crate) fn handle(&self) -> Handle {
        Handle { descriptor: self.descriptor.as_raw_fd(), id: self.identity.program }
    }

    /// `value` is a key for [`NEXT_KEY`], and empty for [`DELETE`]. Without a key, that request finds the first.
    fn access(&self, command: i32, table: Table, key: Option<&[u8]>, value: &mut [u8]) -> Result<()> {
        let (key_bytes, value_bytes) = table.sizes();
        let needed = match command {
            NEXT_KEY => key_bytes,
            DELETE => 0,
            _ => value_bytes,
        };
        if key.is_some_and(|key| key.len() != key_bytes) || value.len() != needed {
            return Err(Errno::EINVAL.into());
        }
        let request = [
            narrow(self.tables[table as usize].as_raw_fd() as u32),
            key.map_or(0, |key| key.as_ptr() as u64),
            if value.is_empty() { 0 } else { value.as_mut_ptr() as u64 },
            if command == LOOKUP && table == Table::Recoveries { WITH_LOCK } else { 0 },
        ];
        // SAFETY: both buffers have the table's sizes. `load` has held those against the program.
        unsafe { call(command, &request) }.map(drop)
    }

    pub(crate) fn get(&self, table: Table, key: &[u8]) -> Result<Vec<u8>> {
        let mut value = vec![0; table.sizes().1];
        self.access(LOOKUP, table, Some(key), &mut value).map(|()| value)
    }

    /// An entry is replaced whole, so that no frame meets half of it. Without a value it is all zeros.
    pub(crate) fn put(&self, table: Table, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        let mut value = value.map_or_else(|| vec![0; table.sizes().1], <[u8]>::to_vec);
        self.access(UPDATE, table, Some(key), &mut value)
    }

    pub(crate) fn delete(&self, table: Table, key: &[u8]) -> Result<()> {
        self.access(DELETE, table, Some(key), &mut [])
    }

    pub(crate) fn keys(&self, table: Table) -> Result<Vec<Vec<u8>>> {
        let mut keys: Vec<Vec<u8>> = Vec::new();
        loop {
            let mut next = vec![0; table.sizes().0];
            match self.access(NEXT_KEY, table, keys.last().map(Vec::as_slice), &mut next) {
                Err(error) if error.is(Errno::ENOENT) => return Ok(keys),
                result => result?,
            }
            keys.push(next);
        }
    }
}
