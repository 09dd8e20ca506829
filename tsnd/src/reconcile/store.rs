//! What the daemon keeps on disk: the configuration, and which kernel objects are its own.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use tsn_profiles::{BitRate, MacAddress, NodeConfig};

use super::validate::validate;
use crate::api::Error;
use crate::kernel::bpf;
use crate::kernel::link::LinkIndex;
use crate::kernel::nic::Setting;

const VERSION: u32 = 1;

/// An object that tsnd has made, and so may remove. Qdiscs and filters are known by their numbers instead.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Claim {
    Clsact,
    VlanDevice(u16),
    Membership(MacAddress),
    BridgeVlan(u16),
    BridgeGroup(u16, MacAddress),
    /// A setting that tsnd has changed, with the value that it found.
    Setting(Setting),
    /// The receive rule for this PCP.
    Steering(u8),
    /// tsnd has raised the MTU from this.
    Mtu(u32),
    Promiscuous,
}

/// The conditions under which a schedule was started. The kernel does not show that one has
/// stalled, but it has if any of these has changed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct GateStart {
    #[serde(flatten)]
    pub(super) link: LinkConditions,
    /// Changes when the system clock is stepped.
    pub(super) step_mark_ns: i64,
    /// The N of `/dev/ptpN`, if the NIC runs the gates.
    pub(super) clock: Option<u32>,
    /// tsnd itself has stopped them since, by changing a qdisc.
    pub(super) stalled: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct LinkConditions {
    pub(super) carrier_changes: u32,
    pub(super) queue_length: u32,
    pub(super) queues: Option<u32>,
    pub(super) speed_bps: Option<BitRate>,
}

/// A port that tsnd has touched since the machine started.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", default)]
pub(super) struct PortRecord {
    pub(super) index: LinkIndex,
    pub(super) claims: BTreeSet<Claim>,
    pub(super) gates: Option<GateStart>,
    /// The step mark when its streams' gates were started.
    pub(super) stream_gates_mark_ns: Option<i64>,
}

/// What a rollback goes back to, which may be no configuration at all.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Previous {
    pub(super) config: Option<NodeConfig>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", default)]
pub(super) struct State {
    version: u32,
    boot_id: String,
    pub(super) config: Option<NodeConfig>,
    pub(super) previous: Option<Previous>,
    /// `config` is to be taken back unless it is confirmed.
    pub(super) unconfirmed: bool,
    pub(super) ports: BTreeMap<String, PortRecord>,
    /// The interfaces that tsnd has made for its BPF program, and that program.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub(super) devices: BTreeSet<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) program: Option<bpf::Identity>,
}

pub(crate) struct Store {
    directory: PathBuf,
    /// Locked for as long as the daemon runs.
    handle: File,
    pub(super) state: State,
    on_disk: State,
}

impl Store {
    pub(crate) fn open(directory: &Path) -> Result<Self, Error> {
        let unusable = |cause: &dyn std::fmt::Display| {
            Error::failed(
                format!("cannot use {}: {cause}", directory.display()),
                "give each tsnd a --state-dir of its own that it may write",
            )
        };
        let handle = fs::create_dir_all(directory)
            .and_then(|()| File::open(directory))
            .map_err(|error| unusable(&error))?;
        handle.try_lock().map_err(|_| unusable(&"another tsnd is using it"))?;
        let path = directory.join("state.json");
        let mut state = read(&path).map_err(|cause| {
            let help = "if the file is from a later release, upgrade tsnd; otherwise move it away, and apply the profile again";
            Error::failed(format!("cannot read {}: {cause}", path.display()), help)
        })?;
        let boot_id =
            fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().trim().to_owned();
        if state.boot_id != boot_id {
            state =
                State { boot_id, ports: BTreeMap::new(), devices: BTreeSet::new(), program: None, ..state };
        }
        Ok(Self { directory: directory.to_owned(), handle, on_disk: state.clone(), state })
    }

    pub(crate) fn port_names(&self) -> Vec<String> {
        self.state.config.iter().flat_map(|config| &config.ports).map(|port| port.name.clone()).collect()
    }

    /// Changes the state only if the change can be saved.
    pub(super) fn commit(&mut self, change: impl FnOnce(&mut State)) -> Result<(), Error> {
        let before = self.state.clone();
        change(&mut self.state);
        self.save().inspect_err(|_| self.state = before)
    }

    /// After a crash or a power cut, the file has the old state or the new, and whole.
    pub(super) fn save(&mut self) -> Result<(), Error> {
        if self.state == self.on_disk {
            return Ok(());
        }
        let (draft, path) = (self.directory.join("state.json.new"), self.directory.join("state.json"));
        let write = || -> io::Result<()> {
            let mut file = File::create(&draft)?;
            file.write_all(&serde_json::to_vec(&self.state)?)?;
            file.sync_all()?;
            fs::rename(&draft, &path)
        };
        write().map_err(|error| {
            let _ = fs::remove_file(&draft);
            Error::failed(
                format!("cannot write {}: {error}", path.display()),
                "make room on that disk, and check that it is writable",
            )
        })?;
        // The new state is in force now, whether or not the rename can be made to last.
        let _ = self.handle.sync_all();
        self.on_disk = self.state.clone();
        Ok(())
    }
}

fn read(path: &Path) -> Result<State, String> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            return Ok(State { version: VERSION, ..State::default() });
        }
        result => result.map_err(|error| error.to_string())?,
    };
    let Versioned { version } = serde_json::from_slice(&bytes).map_err(|error| error.to_string())?;
    if version != VERSION {
        return Err(format!("it has version {version}, and this tsnd reads {VERSION}"));
    }
    let state: State = serde_json::from_slice(&bytes).map_err(|error| error.to_string())?;
    let earlier = state.previous.iter().flat_map(|previous| &previous.config);
    state.config.iter().chain(earlier).try_for_each(validate).map_err(|error| error.message)?;
    Ok(state)
}
