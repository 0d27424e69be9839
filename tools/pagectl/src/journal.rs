// SPDX-License-Identifier: GPL-2.0-only
//! Messages for systemd's journal.

use std::io;
use std::os::unix::net::UnixDatagram;

const SOCKET: &str = "/run/systemd/journal/socket";

/// Logs each line of `text` where `journalctl -u UNIT` shows it. `priority` is syslog's.
pub fn log(unit: &str, priority: libc::c_int, text: &str) -> io::Result<()> {
    let socket = UnixDatagram::unbound()?;
    text.lines().try_for_each(|line| {
        let fields = format!(
            "SYSLOG_IDENTIFIER=pagectl\nPRIORITY={priority}\nOBJECT_SYSTEMD_UNIT={unit}\nMESSAGE={line}\n"
        );
        socket.send_to(fields.as_bytes(), SOCKET).map(drop)
    })
}
