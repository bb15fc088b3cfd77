//! Noticing a TCP peer that has vanished while data was on its way.
//!
//! The kernel's keep-alive covers only a connection with nothing in flight. `TCP_USER_TIMEOUT`
//! would cover the rest, but it also drops a healthy peer that has merely stopped reading.

use std::os::fd::AsRawFd;
use std::time::Duration;

use nix::libc;
use ringport_wire::limits::MIN_KEEP_ALIVE;
use ringport_wire::{Error, Result};
use socket2::Socket;

use super::peer::option;

/// A check to make at each [interval](KeepAlive::interval).
#[derive(Clone, Copy, Debug)]
pub struct KeepAlive(Duration);

impl KeepAlive {
    /// Notices within about `limit`.
    pub fn new(limit: Duration) -> Self {
        Self(limit.max(MIN_KEEP_ALIVE))
    }

    /// The time between two checks.
    pub fn interval(self) -> Duration {
        self.0 / 4
    }

    /// Fails if the peer has left retransmissions or probes unanswered for too long.
    pub fn check(self, socket: &Socket) -> Result<()> {
        // SAFETY: `tcp_info` is all integers, for which zeros are valid.
        let mut info: libc::tcp_info = unsafe { std::mem::zeroed() };
        // SAFETY: so are any other bytes.
        let known = unsafe { option(socket, libc::IPPROTO_TCP, libc::TCP_INFO, &mut info) }.is_ok();
        let has_vanished = known
            && (info.tcpi_retransmits >= 2 || info.tcpi_probes >= 2)
            && Duration::from_millis(info.tcpi_last_ack_recv.into()) >= 3 * self.interval();
        match has_vanished {
            true => Err(Error::lost(format_args!("the peer has been silent for {:?}", self.0))),
            false => Ok(()),
        }
    }

    /// Whether `socket` has bytes that the peer has not acknowledged, so that checks are needed.
    pub fn is_needed(socket: &Socket) -> bool {
        let mut bytes: libc::c_int = 0;
        // SAFETY: the request writes one `int`.
        unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
        bytes > 0
    }
}
