//! A stranger's hello to a server, and a stranger's answer to a client.

#![no_main]

use std::io::{self, Read, Write};

use libfuzzer_sys::fuzz_target;
use ringport_client::Client;
use ringport_fuzz::{Bytestream, Session, TOKEN, socket_pair};
use ringport_wire::handshake::{self, Extension, Hello, VERSION};
use ringport_wire::link::LinkKind;
use ringport_wire::{Result, Token};

fuzz_target!(|bytes: &[u8]| {
    let Some((mode, bytes)) = bytes.split_first() else { return };
    let (version, len) = (VERSION.to_le_bytes(), (bytes.len() as u32).to_le_bytes());
    let sealed = [&b"RINGPORT"[..], &version, &version, &len, bytes].concat();
    let bytes = if mode & 1 == 0 { &sealed } else { bytes };
    if let Err(error) = if mode & 2 == 0 { serve(bytes) } else { connect(bytes) } {
        assert!(!error.to_string().contains(char::is_control), "{:?}", error.to_string());
    }
});

fn serve(bytes: &[u8]) -> Result<()> {
    let mut rest = bytes;
    let hello = handshake::read_hello(&mut rest)?;
    let len = u32::from_le_bytes(bytes[12..16].try_into().unwrap()) as usize;
    assert_eq!(rest.len(), bytes.len() - 16 - len, "bytes beyond the hello were read");

    let (may_enter, stream) = (hello.token == Token::new(TOKEN).ok(), Bytestream::new());
    let (is_admin, has_token) = (hello.admin, contains(bytes, TOKEN.as_bytes()));
    let session = Session::admit(hello, LinkKind::Tcp, ringport_tcp::link(stream.clone()))?;
    assert!(may_enter && has_token && !is_admin, "a stranger was let in");
    stream.close();
    session.finish();
    Ok(())
}

fn connect(bytes: &[u8]) -> Result<()> {
    let extensions = vec![Extension { name: "x".into(), parameters: Vec::new() }];
    let mut server = Recording(bytes);
    let welcome = handshake::greet(&mut server, &Hello { extensions, ..Hello::default() })?;
    welcome.terms.check().expect("terms out of range were accepted");

    let (stream, [socket, _peer]) = (Bytestream::new(), socket_pair());
    stream.make_room(usize::MAX);
    let client = Client::over(LinkKind::Tcp, ringport_tcp::link(stream), socket, welcome)?;
    for service in client.services().into_iter().take(3).chain(["missing"]) {
        drop(client.request(service).try_submit([])?);
    }
    Ok(())
}

fn contains(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}

/// A server that says these bytes, whatever it hears.
struct Recording<'a>(&'a [u8]);

impl Read for Recording<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl Write for Recording<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
