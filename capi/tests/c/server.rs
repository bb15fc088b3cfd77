//! The server that the programs call. It is a process, so that they can kill it.

use std::io::{self, BufRead, BufReader, Read};
use std::process::{self, ChildStdin, Command, Stdio};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use std::{env, thread};

use rcgen::generate_simple_self_signed;
use ringport::channel::{self, Channel};
use ringport::{Code, Error, Request, Responder, Result, ServerTls, SubChannel, Token};
use tempfile::TempDir;

pub(crate) const TOKEN: &str = "the tests' token";
pub(crate) const LINKS: [&str; 2] = ["shm", "tcp"];

/// Requests that are in `sleep`.
static SLEEPERS: AtomicUsize = AtomicUsize::new(0);

pub(crate) struct Server {
    addresses: Vec<String>,
    /// Holds the socket, and the PEM files of both sides.
    pub(crate) folder: TempDir,
    /// The process ends when this closes.
    _lifeline: ChildStdin,
}

impl Server {
    pub(crate) fn start() -> Self {
        let folder = TempDir::new().unwrap();
        let mut child = Command::new(env::current_exe().unwrap())
            .args(["--exact", "server::process", "--ignored", "--nocapture"])
            .env("SERVER_FOLDER", folder.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lifeline = child.stdin.take().unwrap();
        let addresses = BufReader::new(child.stdout.as_mut().unwrap()).lines().find_map(|line| {
            Some(line.ok()?.split_once("listening on ")?.1.split(',').map(String::from).collect())
        });
        // A program that kills it waits for its id to go.
        thread::spawn(move || child.wait());
        Self { addresses: addresses.expect("the server starts"), folder, _lifeline: lifeline }
    }

    pub(crate) fn address(&self, link: &str) -> &str {
        &self.addresses[["shm", "tcp", "tls"].iter().position(|&name| name == link).unwrap()]
    }
}

#[test]
#[ignore = "the body of the server's process"]
fn process() {
    let Ok(folder) = env::var("SERVER_FOLDER") else { return };
    let [(certificate, key), (client_certificate, _)] = ["server", "client"].map(|side| {
        let made = generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        let (certificate, key) = (made.cert.pem(), made.signing_key.serialize_pem());
        std::fs::write(format!("{folder}/{side}.pem"), &certificate).unwrap();
        std::fs::write(format!("{folder}/{side}.key"), &key).unwrap();
        (certificate.into_bytes(), key.into_bytes())
    });
    let server = ringport::Server::builder()
        .token(Token::new(TOKEN).unwrap())
        .tls(ServerTls::mutual(&certificate, &key, &client_certificate).unwrap())
        .stages(ringport::pipeline::compression::all())
        .handshake_timeout(Duration::from_secs(60))
        .inline_service("echo", |request, responder| {
            request.blobs().iter().cloned().fold(responder, Responder::attach).body(request.body());
        })
        .service("count", count)
        .service("fail", |request, responder| responder.error(Error::failed(text(&request))))
        .service("label", label)
        .service("listen", channel::service(|_, channel| channel.set_callback(drop)))
        .service("mirror", channel::service(|_, channel| mirror(&channel, &channel)))
        .service("pid", |_, responder| responder.body(process::id().to_string()))
        .service("shout", |mut request, responder| {
            let records = responder.open();
            let outcome = shout(&mut request, &records);
            records.answer(outcome);
        })
        .service("sleep", sleep)
        .service("sleepers", |_, responder| responder.body(SLEEPERS.load(SeqCst).to_string()))
        .service("spell", channel::service(spell))
        .service("whoami", |request, responder| {
            let session = request.session();
            responder.body(format!("{} {}", session.id(), session.label()));
        })
        .listen(&format!("{folder}/socket,tcp://127.0.0.1:0,tls://127.0.0.1:0"))
        .unwrap();
    println!("listening on {}", server.address());
    io::stdin().read_to_end(&mut Vec::new()).unwrap();
    process::exit(0);
}

fn text(request: &Request) -> &str {
    str::from_utf8(request.body()).unwrap()
}

/// Gives the metadata back as headers, and whether it has a deadline as a trailer. Fails for a body.
fn label(request: Request, mut responder: Responder) {
    request
        .metadata()
        .iter()
        .try_for_each(|(name, value)| responder.add_header(name, value))
        .unwrap();
    responder.add_trailer("deadline", request.time_remaining().map_or("no", |_| "yes")).unwrap();
    responder.answer(if request.body().is_empty() {
        Ok("")
    } else {
        Err(Error::failed("asked to"))
    });
}

/// As in `ringport serve`: takes `N`, or `N SIZE` for lines that are padded to `SIZE` bytes.
fn count(request: Request, responder: Responder) {
    let mut numbers = text(&request).split(' ').map(|word| word.parse::<usize>().unwrap());
    let (last, width) = (numbers.next().unwrap(), numbers.next().map_or(0, |size| size - 1));
    let records = responder.open();
    let outcome = (1..=last).try_for_each(|number| records.write(format!("{number:width$}\n")));
    records.answer(outcome.map(|()| ""));
}

fn shout(request: &mut Request, records: &SubChannel) -> Result<&'static str> {
    let mut upload = request.take_upload().unwrap();
    while let Some(record) = upload.next_record()? {
        records.write(record.to_ascii_uppercase())?;
    }
    Ok("that is all")
}

/// Copies items. For a channel that comes it opens one, and copies from the first to the second.
fn mirror(source: &Channel, sink: &Channel) -> Result<()> {
    source.iter().try_for_each(|item| match item? {
        item if item == "die" => process::exit(0),
        item => {
            let Some(source) = item.channel().cloned() else { return sink.send(item) };
            let sink = sink.open(item)?;
            thread::spawn(move || mirror(&source, &sink).map_err(|error| sink.close_with(error)));
            Ok(())
        }
    })
}

/// Sends each letter of the body, and fails at a `!`.
fn spell(request: Request, channel: Channel) -> Result<()> {
    request.body().chunks(1).try_for_each(|letter| match letter {
        b"!" => Err(Error::new(Code::TimedOut, "out of breath")),
        _ => channel.send(letter),
    })
}

fn sleep(request: Request, responder: Responder) {
    let time = Duration::from_millis(text(&request).parse().unwrap());
    SLEEPERS.fetch_add(1, SeqCst);
    let is_cancelled = responder.signals().wait_cancelled(time);
    SLEEPERS.fetch_sub(1, SeqCst);
    match is_cancelled {
        Ok(false) => responder.body(""),
        _ => responder.error(Error::cancelled()),
    }
}
