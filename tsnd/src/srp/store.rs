//! What SRP keeps on disk. The reservations themselves are in the engine's configuration.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::api::{Error, SrpDeclaration};

const VERSION: u32 = 1;
const LARGEST_FILE: u64 = 64 << 20;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", default)]
pub(super) struct Saved {
    version: u32,
    boot_id: String,
    /// This station's.
    pub(super) declarations: Vec<SrpDeclaration>,
    /// The bridge ports' VLANs that MVRP has added since the machine started, and so may remove.
    pub(super) vlans: BTreeSet<(String, u16)>,
}

pub(super) struct Store {
    path: PathBuf,
    saved: Saved,
}

fn read(path: &Path) -> Result<Saved, String> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(LARGEST_FILE).read_to_end(&mut bytes)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            return Ok(Saved { version: VERSION, ..Saved::default() });
        }
        result => result.map_err(|error| error.to_string())?,
    };
    match serde_json::from_slice(&bytes).map_err(|error| error.to_string())? {
        Versioned { version: VERSION } => serde_json::from_slice(&bytes).map_err(|error| error.to_string()),
        Versioned { version } => Err(format!("it has version {version}, and this tsnd reads {VERSION}")),
    }
}

impl Store {
    pub(super) fn open(directory: &Path) -> Result<Self, Error> {
        let path = directory.join("srp.json");
        let mut saved = read(&path).map_err(|cause| {
            let help = "if the file is from a later release, upgrade tsnd; otherwise move it away, and declare the streams again";
            Error::failed(format!("cannot read {}: {cause}", path.display()), help)
        })?;
        let boot_id = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        if saved.boot_id != boot_id.trim() {
            (saved.boot_id, saved.vlans) = (boot_id.trim().to_owned(), BTreeSet::new());
        }
        Ok(Self { path, saved })
    }

    pub(super) fn saved(&self) -> &Saved {
        &self.saved
    }

    /// Makes the change only if it can be saved. After a crash the file is the old one or the new, and whole.
    pub(super) fn commit(&mut self, change: impl FnOnce(&mut Saved)) -> Result<(), Error> {
        let mut new = self.saved.clone();
        change(&mut new);
        if new == self.saved {
            return Ok(());
        }
        let draft = self.path.with_extension("json.new");
        let write = || -> io::Result<()> {
            let mut file = File::create(&draft)?;
            file.write_all(&serde_json::to_vec(&new)?)?;
            file.sync_all()?;
            fs::rename(&draft, &self.path)
        };
        write().map_err(|error| {
            let _ = fs::remove_file(&draft);
            let help = "make room on that disk, and check that it is writable";
            Error::failed(format!("cannot write {}: {error}", self.path.display()), help)
        })?;
        self.saved = new;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::StreamId;

    #[test]
    fn declarations_outlive_a_boot_and_vlans_do_not() {
        let directory = tempfile::tempdir().unwrap();
        let listener = SrpDeclaration::new(StreamId(7), None);
        let change = |saved: &mut Saved| {
            saved.declarations.push(listener.clone());
            saved.vlans.insert(("eth0".into(), 2));
        };
        Store::open(directory.path()).unwrap().commit(change).unwrap();
        let mut store = Store::open(directory.path()).unwrap();
        assert_eq!(store.saved.vlans.len(), 1);
        store.commit(|saved| saved.boot_id = "another".into()).unwrap();
        let saved = Store::open(directory.path()).unwrap().saved;
        assert_eq!((saved.declarations, saved.vlans.len()), (vec![listener], 0));
    }

    #[test]
    fn a_bad_file_is_named_and_left_alone() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("srp.json");
        for (content, cause) in [
            ("", "EOF"),
            (r#"{"version": 2, "declarations": 5}"#, "version 2"),
            (r#"{"version": 1, "declarations": [{"stream-id": "x"}]}"#, "not a stream id"),
        ] {
            fs::write(&path, content).unwrap();
            let message = Store::open(directory.path()).err().unwrap().message;
            assert!(message.contains("srp.json") && message.contains(cause), "{message}");
            assert_eq!(fs::read_to_string(&path).unwrap(), content);
        }
    }
}
