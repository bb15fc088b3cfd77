//! Conversations over TCP between a release's clients and its servers. Each side is played back to
//! today's other side.
//!
//! A file has a line for each handshake message or frame: `>` from the client or `<` from the
//! server, and then its bytes in hexadecimal.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Mutex;
use std::thread;

use ringport::{Client, Server, Token};

use super::conversations::{self, Caller, Conversation};
use super::*;

const HEADER: usize = 16;
const REQUEST: u8 = 1;
const DEADLINE: u8 = 18;
/// Where a welcome's list of services starts.
const SERVICES: usize = 56;

/// A handshake message or a frame.
struct Unit {
    is_from_client: bool,
    bytes: Vec<u8>,
}

fn is_handshake(bytes: &[u8]) -> bool {
    bytes.starts_with(b"RINGPORT")
}

fn receive(mut link: &TcpStream) -> io::Result<Vec<u8>> {
    link.set_read_timeout(Some(PATIENCE))?;
    let mut bytes = vec![0; HEADER];
    link.read_exact(&mut bytes)?;
    let len = bytes.as_chunks().0[if is_handshake(&bytes) { 3 } else { 0 }];
    link.take(u32::from_le_bytes(len).into()).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// The services and the names of the extensions in a welcome.
fn services_and_extensions(welcome: &[u8]) -> [Vec<&[u8]>; 2] {
    fn length(rest: &mut &[u8]) -> usize {
        usize::from_le_bytes(rest.split_off(..8).unwrap().try_into().unwrap())
    }
    fn bytes<'a>(rest: &mut &'a [u8]) -> &'a [u8] {
        let len = length(rest);
        rest.split_off(..len).unwrap()
    }
    let rest = &mut &welcome[SERVICES..];
    let services = (0..length(rest)).map(|_| bytes(rest)).collect();
    [services, (0..length(rest)).map(|_| [bytes(rest), bytes(rest)][0]).collect()]
}

/// Today's servers, with the project of a release.
struct Servers(Served, Server);

impl Servers {
    fn of(release: &Path) -> Self {
        Self(serve(release), conversations::program_server())
    }

    fn connect(&self, caller: Caller) -> TcpStream {
        let address = match caller {
            Caller::Command(..) => &self.0.entries[1],
            Caller::Program(_) | Caller::Balancing(_) => self.1.address(),
        };
        TcpStream::connect(address.strip_prefix("tcp://").unwrap()).unwrap()
    }
}

fn conversations_of(release: &Path) -> impl Iterator<Item = Conversation> {
    let version = version(release);
    conversations::all().into_iter().filter(move |it| it.since <= version)
}

/// Runs a caller against `server`, and checks what it gets.
fn converse(caller: Caller, server: impl FnOnce(TcpStream)) {
    let (home, listener) = (Home::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = format!("tcp://{}", listener.local_addr().unwrap());
    listener.set_nonblocking(true).unwrap();
    let serve = || server(eventually("the client", || listener.accept().ok()).0);
    match caller {
        Caller::Command(command, written) => {
            let command = command.iter().map(|&word| if word == "@" { &*address } else { word });
            let mut client = home.start(&command.collect::<Vec<_>>());
            serve();
            match client.end() {
                ended if ended.status.success() => assert_eq!(ended.text(), written),
                ended => ended.fails(1, &[&format!("`{written}`")]),
            }
        }
        Caller::Program(program) | Caller::Balancing(program) => thread::scope(|scope| {
            let builder = Client::builder().token(Token::new(TOKEN).unwrap());
            let builder = builder.label("program").connect_timeout(PATIENCE);
            let builder = builder.balance(matches!(caller, Caller::Balancing(_)));
            scope.spawn(move || program(&builder.connect(&address).unwrap()));
            serve();
        }),
    }
}

pub(super) fn record(release: &Path) {
    let servers = Servers::of(release);
    fs::create_dir(release.join("wire")).unwrap();
    for Conversation { name, caller, .. } in conversations_of(release) {
        let lines = Mutex::new(String::new());
        let relay = |arrow, from: &TcpStream, mut to: &TcpStream| {
            while let Ok(bytes) = receive(from) {
                let hex: Vec<_> = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
                *lines.lock().unwrap() += &format!("{arrow} {}\n", hex.join(" "));
                let _ = to.write_all(&bytes);
            }
            let _ = to.shutdown(Shutdown::Write);
        };
        converse(caller, |client| {
            let server = servers.connect(caller);
            thread::scope(|scope| {
                scope.spawn(|| relay('>', &client, &server));
                relay('<', &server, &client);
            });
        });
        fs::write(release.join("wire").join(name), lines.into_inner().unwrap()).unwrap();
    }
}

fn recorded(release: &Path, name: &str) -> Vec<Unit> {
    let unit = |line: &str| Unit {
        is_from_client: line.starts_with('>'),
        bytes: line.split(' ').skip(1).map(|it| u8::from_str_radix(it, 16).unwrap()).collect(),
    };
    println!("playing `{name}` of {}", release.display());
    fs::read_to_string(release.join("wire").join(name)).unwrap().lines().map(unit).collect()
}

#[test]
fn todays_client_understands_the_server_of_every_release() {
    for release in releases() {
        for Conversation { name, caller, .. } in conversations_of(&release) {
            converse(caller, |mut client| {
                for Unit { is_from_client, bytes } in recorded(&release, name) {
                    // A client that has what it came for may leave before the last frames.
                    let _ = match is_from_client {
                        true => receive(&client).map(drop),
                        false => client.write_all(&bytes),
                    };
                }
            });
        }
    }
}

#[test]
fn todays_server_answers_the_client_of_every_release() {
    for release in releases() {
        let servers = Servers::of(&release);
        for Conversation { name, caller, varying, .. } in conversations_of(&release) {
            let (mut server, units) = (servers.connect(caller), recorded(&release, name));
            server.write_all(&units[0].bytes).unwrap();
            let welcome = receive(&server).unwrap();
            let [then, extensions_then] = services_and_extensions(&units[1].bytes);
            let [now, extensions_now] = services_and_extensions(&welcome);
            assert_eq!(extensions_now, extensions_then);
            let mut positions = 0..;
            for Unit { is_from_client, bytes } in &units[2..] {
                if *is_from_client {
                    let mut frame = bytes.clone();
                    if frame[4] == REQUEST {
                        let service = then[usize::from(frame[6])];
                        frame[6] = now.iter().position(|&it| it == service).unwrap() as u8;
                    }
                    if frame[4] == DEADLINE {
                        // It was a reading of another machine's clock. This one is years ahead of any.
                        frame[HEADER..].copy_from_slice(&(1u64 << 60).to_le_bytes());
                    }
                    server.write_all(&frame).unwrap();
                } else if varying.contains(&positions.next().unwrap()) {
                    // Kind, flags, code and id stay.
                    assert_eq!(receive(&server).unwrap()[4..12], bytes[4..12]);
                } else {
                    assert_eq!(receive(&server).unwrap(), *bytes);
                }
            }
        }
    }
}
