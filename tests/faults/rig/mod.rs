//! What the fault tests need besides the common harness.

mod privileged;
mod raw;
mod seccomp;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};

use ringport::{Blob, Call, Client, Request, Responder, ServerBuilder};

pub(crate) use self::privileged::{
    as_root, become_user, ip, may_run, private_dev_shm, private_network, root_test,
};
pub(crate) use self::raw::{Raw, dial, is_cut};
pub(crate) use self::seccomp::{refuse, refuse_if};
use crate::support::*;

pub(crate) const KIB: usize = 1 << 10;
pub(crate) const MIB: usize = 1 << 20;

/// The common services, and these:
///
/// | name | does |
/// |---|---|
/// | `zeros`, `pooled_zeros` | replies with as many zeros as the body says, up to 1 MiB |
/// | `numbered` | streams as many of [`numbered`] as the body says |
/// | `mirror` | streams the upload back, and attaches the request's blobs to the reply |
pub(crate) fn all_services() -> ServerBuilder {
    static ZEROS: [u8; MIB] = [0; MIB];
    let zeros = |request: Request, responder: Responder| {
        responder.answer(request.decode().map(|len: usize| &ZEROS[..len.min(MIB)]));
    };
    services()
        .inline_service("zeros", zeros)
        .service("pooled_zeros", zeros)
        .service("numbered", |request, responder| {
            let (count, records) = (request.decode().unwrap(), responder.open());
            let outcome = (0..count).try_for_each(|number| records.write(numbered(number)));
            records.answer(outcome.map(|()| "all sent"));
        })
        .service("mirror", |mut request, responder| {
            let (mut upload, records) = (request.take_upload().unwrap(), responder.open());
            while let Ok(Some(record)) = upload.next_record() {
                let _ = records.write(record);
            }
            request.blobs().iter().cloned().fold(records.close(), Responder::attach).body("");
        })
}

/// A record of up to 20 KB that no other number gives.
pub(crate) fn numbered(number: usize) -> Vec<u8> {
    pattern(number, 8 + number * 997 % 20_000)
}

pub(crate) fn submit_numbered(client: &Client, count: usize) -> Call {
    client.submit("numbered", ringport::encode(&count).unwrap()).unwrap()
}

/// Reads the whole of a call to `numbered`, and checks it.
pub(crate) fn read_numbered(mut call: Call, count: usize) {
    for number in 0..count {
        assert!(call.next_record().unwrap().unwrap() == numbered(number), "record {number}");
    }
    assert_eq!(call.next_record().unwrap(), None);
    assert_eq!(call.wait().unwrap(), "all sent");
}

/// Uses [`all_services`] in every way once, and checks what comes back.
pub(crate) fn exercise(client: &Client, seed: usize) {
    for (service, len) in [("echo", 32), ("pooled_echo", 5000), ("echo", 300 * KIB)] {
        let body = pattern(seed, len);
        assert!(client.call(service, &body).unwrap() == body, "{service} of {len} bytes");
    }
    read_numbered(submit_numbered(client, 150), 150);

    let bytes = pattern(seed, 100 * KIB);
    let request = client.request("mirror").attach(Blob::copy_from(&bytes).unwrap());
    let (mut upload, mut call) = request.duplex("").unwrap();
    for record in bytes.chunks(30 * KIB) {
        upload.write(record).unwrap();
        assert!(call.next_record().unwrap().unwrap() == record);
    }
    upload.finish();
    assert!(call.wait().unwrap().blobs()[0][..] == bytes);
}

/// Runs `body`, which ends in [`stand_by`], in a new process. Returns that and its address.
pub(crate) fn serve_elsewhere(address: &str, body: fn(String, &Line)) -> (Process, String) {
    let process = spawn(address.to_owned(), body);
    let address = process.receive();
    (process, address)
}

/// Serves until this process is killed or is sent `()`.
pub(crate) fn stand_by(services: ServerBuilder, address: &str, parent: &Line) {
    let server = services.listen(address).unwrap();
    parent.send(server.address());
    parent.receive::<()>();
}

/// An honest client in another process, which makes checked calls until it is dismissed.
pub(crate) struct Bystander(Process);

impl Bystander {
    pub(crate) fn join(server: &Host) -> Self {
        Self(server.client(|client, parent| {
            let calls = Repeater::start(move |round| {
                let body = pattern(round, round % 300);
                assert_eq!(client.call("echo", &body).unwrap(), body);
                thread::sleep(BRIEFLY / 20);
            });
            parent.receive::<()>();
            calls.finish();
        }))
    }

    /// Fails unless every call worked, including one made now.
    pub(crate) fn dismiss(self) {
        self.0.send(());
        self.0.join();
    }
}

/// A thread that does something again and again.
pub(crate) struct Repeater(JoinHandle<()>, Arc<AtomicBool>);

impl Repeater {
    pub(crate) fn start(mut action: impl FnMut(usize) + Send + 'static) -> Self {
        let is_over = Arc::new(AtomicBool::new(false));
        let flag = Arc::clone(&is_over);
        let repeat = move || {
            (1..).take_while(|_| !flag.load(Relaxed)).for_each(&mut action);
            action(0);
        };
        Self(thread::spawn(repeat), is_over)
    }

    /// Has it done once more, and fails if it ever failed.
    pub(crate) fn finish(self) {
        self.1.store(true, Relaxed);
        self.0.join().unwrap();
    }
}
