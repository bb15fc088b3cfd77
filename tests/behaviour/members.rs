//! Several servers under one address, and a client that balances over them.

use std::collections::BTreeSet;
use std::{fs, thread};

use nix::sys::signal::Signal;
use ringport::{Client, Code, LinkKind, Shutdown};

use crate::support::*;

on_both_links!(
    only_servers_that_all_share_may_have_one_address,
    a_plain_client_reaches_a_live_member_whoever_has_died,
    members_that_start_at_once_all_serve,
    a_balancing_client_follows_the_members_without_making_a_call,
    each_call_goes_to_the_least_busy_member,
    a_service_that_only_some_members_have_is_called_there,
    an_admin_reaches_every_members_sessions,
);
on_shared_memory!(
    the_last_member_leaves_nothing_behind_of_its_own_or_of_the_dead,
    a_member_joins_although_the_others_are_stopped,
    members_bind_again_when_their_folder_is_removed,
    calls_are_balanced_over_the_entries_of_a_list,
);

/// A member in another process, whose service `pid` gives that, and its address.
fn prepare_member(address: &str) -> Process {
    spawn(address.to_owned(), |address, parent| {
        let pid = |_, responder: ringport::Responder| responder.value(&std::process::id());
        let server = services().shared(true).inline_service("pid", pid).listen(&address).unwrap();
        parent.send(server.address());
        parent.receive::<()>();
    })
}

fn member(address: &str) -> Process {
    let process = prepare_member(address);
    process.receive::<String>();
    process
}

fn pid_by(client: &Client) -> u32 {
    client.call_typed("pid", &()).unwrap()
}

/// Waits until calls through `client` reach exactly `members`.
#[track_caller]
fn await_members(client: &Client, members: &[&Process]) {
    let reached = || (0..4 * members.len()).map(|_| pid_by(client)).collect::<BTreeSet<_>>();
    await_eq(reached, members.iter().map(|member| member.pid()).collect::<BTreeSet<_>>());
}

fn balancing(address: &str) -> Client {
    builder().balance(true).connect(address).unwrap()
}

fn only_servers_that_all_share_may_have_one_address(link: LinkKind) {
    for is_shared in [false, true] {
        let first = serve(link, services().shared(is_shared));
        assert_fails(
            services().shared(!is_shared).listen(first.address()),
            Code::AddressInUse,
            first.address(),
        );
        assert_eq!(connect(first.address()).call("echo", "up").unwrap(), "up");
    }
}

fn a_plain_client_reaches_a_live_member_whoever_has_died(link: LinkKind) {
    let (address, mut random) = (lasting_address(link), fastrand::Rng::with_seed(5));
    let mut members = vec![member(&address), member(&address)];
    for round in 0..20 {
        members.push(member(&address));
        let leaving = members.remove(random.usize(..members.len()));
        if round % 2 == 0 {
            leaving.kill();
        } else {
            leaving.send(());
            leaving.join();
        }
        let pid = pid_by(&connect(&address));
        assert!(members.iter().any(|member| member.pid() == pid));
    }
    members.into_iter().for_each(Process::kill);
    assert_eq!(code(builder().connect(&address)), Code::Unreachable);
    let last = member(&address);
    assert_eq!(pid_by(&connect(&address)), last.pid());
}

fn members_that_start_at_once_all_serve(link: LinkKind) {
    let address = lasting_address(link);
    let mut members = Vec::from([(); 6].map(|()| prepare_member(&address)));
    members.iter().for_each(|member| drop(member.receive::<String>()));
    await_members(&balancing(&address), &members.iter().collect::<Vec<_>>());
    // Each of them has the one listening socket.
    while let Some(member) = members.pop().filter(|_| !members.is_empty()) {
        member.kill();
        let pid = pid_by(&connect(&address));
        assert!(members.iter().any(|member| member.pid() == pid));
    }
}

fn a_balancing_client_follows_the_members_without_making_a_call(link: LinkKind) {
    let first = serve(link, services().shared(true));
    let client = balancing(first.address());
    let later = [(); 3].map(|()| serve_at(first.address(), services().shared(true)));
    for server in later.iter().chain([&first]) {
        server.await_state("idle");
    }
    drop((first, later));
    await_that(|| !client.is_connected());
}

fn each_call_goes_to_the_least_busy_member(link: LinkKind) {
    let first = serve(link, services().shared(true));
    let (second, client) =
        (serve_at(first.address(), services().shared(true)), balancing(first.address()));
    let served = |server: &Host| server.stats().traffic.requests;
    await_that(|| client.call("echo", "").is_ok() && served(&first) > 0 && served(&second) > 0);
    let _held = [(); 2].map(|()| client.submit("manual", "").unwrap());
    let (_stuck, freed) = (first.next_responder(), second.next_responder());
    freed.body("");
    // Nobody waits for that answer, and it is noticed all the same.
    await_that(|| {
        let before = served(&first);
        (0..20).for_each(|_| drop(client.call("echo", "").unwrap()));
        served(&first) == before
    });
}

fn a_service_that_only_some_members_have_is_called_there(link: LinkKind) {
    let old = serve(link, services().shared(true));
    let (new, client) = (member(old.address()), balancing(old.address()));
    await_that(|| client.call("pid", "").is_ok());
    assert_eq!([(); 10].map(|()| pid_by(&client)), [new.pid(); 10]);
    assert_eq!(code(client.call("absent", "")), Code::UnknownService);
}

fn an_admin_reaches_every_members_sessions(link: LinkKind) {
    let special = || ringport::Token::new("special").unwrap();
    let start = |address: &str| serve_at(address, services().shared(true).admin_token(special()));
    let first = start(&fresh_address(link));
    let at_first = connect(first.address());
    let second = start(first.address());
    let at_second = std::iter::repeat_with(|| connect(first.address()))
        .find(|client| second.sessions().iter().any(|session| session.id == client.session_id()))
        .unwrap();
    let admin =
        builder().token(special()).admin(true).balance(true).connect(first.address()).unwrap();
    let listed = || admin.sessions().unwrap().iter().map(|it| it.id).collect::<BTreeSet<_>>();
    await_eq(listed, BTreeSet::from([at_first.session_id(), at_second.session_id()]));
    for client in [at_first, at_second] {
        admin.shutdown_session(client.session_id(), Shutdown::Graceful).unwrap();
        assert_eq!(code(client.call("echo", "")), Code::SessionClosed);
    }
}

fn the_last_member_leaves_nothing_behind_of_its_own_or_of_the_dead(_: LinkKind) {
    let home = folder().join("home");
    fs::create_dir(&home).unwrap();
    let address = home.join("db").display().to_string();
    let [killed, first, last] = [(); 3].map(|()| member(&address));
    killed.kill();
    for member in [first, last] {
        assert_eq!(connect(&address).call("echo", "up").unwrap(), "up");
        member.send(());
        member.join();
    }
    assert_eq!(
        fs::read_dir(&home).unwrap().map(|it| it.unwrap().file_name()).collect::<Vec<_>>(),
        [""; 0]
    );
}

fn a_member_joins_although_the_others_are_stopped(link: LinkKind) {
    let address = fresh_address(link);
    let stopped = member(&address);
    stopped.pause();
    let new = member(&address);
    let client = connect(&address);
    assert_eq!(pid_by(&client), new.pid());
    stopped.signal(Signal::SIGCONT);
    await_that(|| pid_by(&connect(&address)) == stopped.pid());
    new.kill();
    assert_eq!(pid_by(&connect(&address)), stopped.pid());
}

fn members_bind_again_when_their_folder_is_removed(_: LinkKind) {
    let home = folder().join("home");
    fs::create_dir(&home).unwrap();
    let address = home.join("db").display().to_string();
    let members = [(); 2].map(|()| member(&address));
    await_that(|| fs::remove_dir_all(&home).is_ok());
    let reached = || builder().connect(&address).map(|client| pid_by(&client));
    members.iter().for_each(|member| await_eq(reached, Ok(member.pid())));
    await_members(&balancing(&address), &members.each_ref());
    assert_eq!(code(services().listen(&address)), Code::AddressInUse);
}

fn calls_are_balanced_over_the_entries_of_a_list(link: LinkKind) {
    let (local, tcp) = (fresh_address(link), lasting_address(LinkKind::Tcp));
    let other = prepare_member("tcp://127.0.0.1:0");
    let client = balancing(&format!("{local},{tcp},{}", other.receive::<String>()));
    await_members(&client, &[&other]);
    // This one is behind two entries, and gets no more than its share.
    let both = member(&format!("{local},{tcp}"));
    await_members(&client, &[&other, &both]);
    await_eq(|| (0..10).filter(|_| pid_by(&client) == both.pid()).count(), 5);
    thread::scope(|scope| {
        scope.spawn(|| await_members(&client, &[&both]));
        other.send(());
    });
}
