//! Tells systemd how the daemon is doing. Without systemd, it does nothing.

use sd_notify::NotifyState;
use tracing::warn;

use crate::api::server::Services;

fn tell(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        warn!("cannot reach systemd: {error}");
    }
}

/// From then on the watchdog is fed for as long as every thread answers, so that one which hangs brings a restart.
pub(super) fn report_ready(services: Services) {
    tell(NotifyState::Ready);
    let Some(limit) = sd_notify::watchdog_enabled() else { return };
    std::thread::spawn(move || {
        loop {
            std::thread::sleep(limit / 4);
            services.call_on_every_thread();
            tell(NotifyState::Watchdog);
        }
    });
}

pub(super) fn report_stopping() {
    tell(NotifyState::Stopping);
}
