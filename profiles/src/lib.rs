//! Streams in, per-port configuration out.
//!
//! Learn two types first. A [`Profile`] is what the user asked for, whatever files it came from. A
//! [`Plan`] is how the network delivers it; [`Plan::node_config`] cuts out one host's part.
//!
//! The crate does no I/O, and the same input always gives the same plan.
//!
//! ```
//! use tsn_profiles::{Profile, Source};
//!
//! let text = r#"
//!     version = 1
//!     [stream.audio]
//!     interface = "eth0"
//!     shaper = "credit"
//!     interval = "125us"
//!     max-frame-size = 224
//! "#;
//! let plan = Profile::read(&[Source::new("audio.toml", text)])?.plan();
//! assert!(plan.streams[0].refusal.is_none());
//! # Ok::<(), tsn_profiles::InputError>(())
//! ```
#![forbid(unsafe_code)]

pub mod chip;
pub mod config;
pub mod export;
mod format;
mod model;
pub mod plan;
mod random;
pub mod verify;

pub use config::NodeConfig;
pub use format::{InputError, Problem, ReadOptions, Source};
pub use model::Profile;
pub use model::frame_match::FrameMatch;
pub use model::mac::MacAddress;
pub use model::stream::{Shaper, Traffic};
pub use model::units::{BitRate, Bytes, Nanos, ValueError};
pub use plan::{Plan, Planner};
