//! A channel as a stream of bytes.

use std::io::{self, BufRead, Read, Write};

use super::{Channel, Item};

/// Bytes in an item that a [`Writer`] sends: several fit in a window, so both sides keep busy.
const MAX_PIECE_LEN: usize = 32 << 10;

/// Reads a channel's items end to end. See [`Channel::reader`].
#[derive(Debug)]
pub struct Reader {
    channel: Channel,
    item: Option<Item>,
    position: usize,
}

/// Sends each write as an item, without buffering. See [`Channel::writer`].
///
/// It is a handle like any other: the reader meets the end when the channel closes.
#[derive(Debug)]
pub struct Writer(Channel);

impl Reader {
    pub(super) fn new(channel: Channel) -> Self {
        Self { channel, item: None, position: 0 }
    }
}

impl BufRead for Reader {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.item.as_ref().is_none_or(|item| self.position >= item.len()) {
            let Some(item) = self.channel.receive()? else { return Ok(&[]) };
            (self.item, self.position) = (Some(item), 0);
        }
        Ok(self.item.as_ref().map_or(&[], |item| &item[self.position..]))
    }

    fn consume(&mut self, amount: usize) {
        self.position += amount;
    }
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if buffer.is_empty() {
            return Ok(0);
        }
        self.fill_buf()?.read(buffer).inspect(|&len| self.consume(len))
    }
}

impl Writer {
    pub(super) fn new(channel: Channel) -> Self {
        Self(channel)
    }
}

impl Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(MAX_PIECE_LEN).min(self.0.max_item())];
        if !piece.is_empty() {
            self.0.send(piece)?;
        }
        Ok(piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
