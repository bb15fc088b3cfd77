//! An address that is removed, left behind by another user, or more than it seems.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, chown};

use ringport::{Code, LinkKind};

use crate::rig::*;
use crate::support::*;

on_shared_memory!(
    a_server_binds_again_what_is_removed_and_logs_that,
    a_server_that_has_lost_its_path_leaves_a_successor_alone_and_comes_back_after_it,
);
as_root!(shm: another_users_lock_is_replaced_or_named);
as_root!(tcp: a_client_never_connects_to_itself, localhost_is_both_families);

fn await_echo(address: &str) {
    await_that(|| builder().connect(address).is_ok_and(|client| client.call("echo", "").is_ok()));
}

fn a_server_binds_again_what_is_removed_and_logs_that(_: LinkKind) {
    let (log, outer) = (Log::capture(), folder().join("outer"));
    let inner = outer.join("inner");
    DirBuilder::new().recursive(true).mode(0o750).create(&inner).unwrap();
    let (socket, lock) = (inner.join("db"), inner.join(".db.lock"));
    let server = services().listen(socket.to_str().unwrap()).unwrap();
    let earlier = connect(server.address());
    let removals: [&dyn Fn() -> std::io::Result<()>; 3] =
        [&|| fs::remove_file(&socket), &|| fs::remove_dir_all(&outer), &|| {
            fs::rename(&inner, folder().join("moved"))
        }];
    for remove in removals {
        remove().unwrap();
        log.expect("has bound it again");
        await_echo(server.address());
        assert_eq!(fs::metadata(&inner).unwrap().mode() & 0o777, 0o750);
    }
    fs::remove_file(&lock).unwrap();
    await_that(|| lock.exists());
    assert_eq!(earlier.call("echo", "still here").unwrap(), "still here");
    drop(server);
    assert_eq!(fs::read_dir(&inner).unwrap().count(), 0);
}

fn a_server_that_has_lost_its_path_leaves_a_successor_alone_and_comes_back_after_it(_: LinkKind) {
    let address = folder().join("db").display().to_string();
    let (first, _) = serve_elsewhere(&address, |address, parent| {
        let (log, server) = (Log::capture(), services().listen(&address).unwrap());
        parent.send(server.address());
        log.expect("keeps trying");
        parent.meet("lost");
        parent.receive::<()>();
    });
    first.pause();
    [".db.lock", "db"].iter().for_each(|name| fs::remove_file(folder().join(name)).unwrap());
    let second = all_services().listen(&address).unwrap();
    first.signal(nix::sys::signal::Signal::SIGCONT);
    first.meet("lost");
    assert!(connect(&address).services().contains(&"mirror"));
    drop(second);
    await_echo(&address);
    first.send(());
    first.join();
}

fn another_users_lock_is_replaced_or_named(_: LinkKind) {
    const OWNER: u32 = 64_002;
    let (own, sticky) = (folder().join("own"), folder().join("sticky"));
    fs::set_permissions(folder(), PermissionsExt::from_mode(0o711)).unwrap();
    for (folder, mode) in [(&own, 0o755), (&sticky, 0o1777)] {
        fs::create_dir(folder).unwrap();
        fs::set_permissions(folder, PermissionsExt::from_mode(mode)).unwrap();
        let address = folder.join("db").display().to_string();
        let (crashed, _) = serve_elsewhere(&address, |address, parent| {
            stand_by(services(), &address, parent);
        });
        crashed.kill();
    }
    chown(&own, Some(OWNER), None).unwrap();
    let _live = services().listen(own.join("live").to_str().unwrap()).unwrap();
    let user = spawn((), |(), _| {
        become_user(OWNER, OWNER, &[]);
        let listen = |path| services().listen(folder().join::<&str>(path).to_str().unwrap());
        await_echo(listen("own/db").unwrap().address());
        assert_eq!(code(listen("own/live")), Code::AddressInUse);
        assert_fails(listen("sticky/db"), Code::System, "sticky/.db.lock, which uid 0 left");
    });
    user.join();
}

fn a_client_never_connects_to_itself(_: LinkKind) {
    private_network();
    // With one port to pick from, the kernel picks the server's.
    fs::write("/proc/sys/net/ipv4/ip_local_port_range", "50052 50052").unwrap();
    let address = "tcp://127.0.0.1:50052";
    for _ in 0..3 {
        assert_fails(builder().connect(address), Code::Unreachable, "no server is listening");
    }
    services().listen(address).map(drop).unwrap();
}

fn localhost_is_both_families(_: LinkKind) {
    private_network();
    let has_ipv6 = std::net::TcpListener::bind("[::1]:0").is_ok();
    let hosts = &["127.0.0.1", "[::1]"][..1 + usize::from(has_ipv6)];
    let server = services().listen("tcp://localhost:0").unwrap();
    let port = server.address().strip_prefix("tcp://localhost:").unwrap().to_owned();
    hosts.iter().for_each(|host| drop(connect(&format!("tcp://{host}:{port}"))));
    assert_eq!(code(services().listen(server.address())), Code::AddressInUse);
    drop(server);
    for host in hosts {
        let _server = services().listen(&format!("tcp://{host}:{port}")).unwrap();
        connect(&format!("tcp://localhost:{port}"));
    }
    let spelled_out = hosts.iter().skip(1).map(|host| format!(",tcp://{host}:7400"));
    let address = format!("tcp://localhost:7400{}", String::from_iter(spelled_out));
    assert_eq!(services().listen(&address).unwrap().address(), address);
}
