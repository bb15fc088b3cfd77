//! Who gets in.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use ringport::{Client, Code, LinkKind, Peer, ServerBuilder, Shutdown, Token};

use crate::rig::*;
use crate::support::*;

as_root!(shm:
    another_user_gets_in_only_by_an_allowed_uid_or_group,
    an_allowed_user_is_an_admin_only_with_the_admin_token,
    a_refused_user_falls_back_to_tcp_and_is_told_why,
    a_folder_that_shuts_a_user_out_is_named,
);
on_tcp!(only_the_exact_tokens_open_the_door, no_token_is_ever_shown);
on_both_links!(a_full_server_refuses_admits_an_admin_and_recovers);

const USER: u32 = 61_001;
const GROUP: u32 = 62_001;
const OTHER: u32 = 63_001;
const SECRETS: [&str; 3] = ["ordinary-Zq81xT", "admin-Vk47pW", "wrong-Hn02cY"];

fn secret(index: usize) -> Token {
    Token::new(SECRETS[index]).unwrap()
}

fn administered() -> ServerBuilder {
    all_services().admin_token(secret(1))
}

fn open_folder_to_all() {
    fs::set_permissions(folder(), Permissions::from_mode(0o755)).unwrap();
}

fn another_user_gets_in_only_by_an_allowed_uid_or_group(link: LinkKind) {
    open_folder_to_all();
    let who = all_services().service("who", |request, responder| match request.session().peer() {
        Peer::Local { uid, gid, .. } => responder.value(&(uid, gid)),
        peer => panic!("{peer} is not local"),
    });
    let server = serve(link, who.allow_uid(USER).allow_gid(GROUP));
    let many: Vec<_> = (1000..1100).chain([GROUP]).collect();
    for (uid, gid, groups, is_allowed) in [
        (OTHER, OTHER, vec![], false),
        (GROUP, USER, vec![USER, 0], false),
        (USER, OTHER, vec![], true),
        (OTHER, GROUP, vec![], true),
        (OTHER, OTHER, vec![GROUP], true),
        (OTHER, OTHER, many, true),
    ] {
        let input = (server.address().to_owned(), uid, gid, groups, is_allowed);
        let client = spawn(input, |(address, uid, gid, groups, is_allowed), _| {
            become_user(uid, gid, &groups);
            if !is_allowed {
                let refusal = format!("uid {uid} may not use this server");
                return assert_fails(builder().connect(&address), Code::Denied, &refusal);
            }
            let client = connect(&address);
            assert_eq!(client.call_typed::<(u32, u32)>("who", &()).unwrap(), (uid, gid));
            exercise(&client, 0);
        });
        client.join();
    }
    assert_eq!(server.stats().sessions_refused, 2);
}

fn an_allowed_user_is_an_admin_only_with_the_admin_token(link: LinkKind) {
    open_folder_to_all();
    let server = serve(link, administered().allow_uid(USER));
    let client = server.visitor(|address, _| {
        become_user(USER, USER, &[]);
        let user = connect(&address);
        assert_fails(user.sessions(), Code::Denied, "needs an admin");
        let ending = user.shutdown_session(user.session_id(), Shutdown::Forceful);
        assert_fails(ending, Code::Denied, "needs an admin");
        assert_fails(builder().admin(true).connect(&address), Code::Denied, "needs an admin");
        let admin = builder().admin(true).token(secret(1)).connect(&address).unwrap();
        assert_eq!(admin.sessions().unwrap()[0].id, user.session_id());
    });
    client.join();
}

fn a_refused_user_falls_back_to_tcp_and_is_told_why(link: LinkKind) {
    open_folder_to_all();
    let address = format!("{},tcp://127.0.0.1:0", fresh_address(link));
    let server = all_services().listen(&address).unwrap();
    let client = spawn(server.address().to_owned(), |address, _| {
        become_user(OTHER, OTHER, &[]);
        let client = connect(&address);
        assert_eq!(client.link(), LinkKind::Tcp);
        assert_fails::<()>(Err(client.fallbacks()[0].error.clone()), Code::Denied, "may not use");
    });
    client.join();
}

fn a_folder_that_shuts_a_user_out_is_named(link: LinkKind) {
    let server = serve(link, services().allow_uid(USER));
    let client = server.visitor(|address, _| {
        become_user(USER, USER, &[]);
        assert_fails(builder().connect(&address), Code::Denied, "folders' permissions");
    });
    client.join();
}

fn only_the_exact_tokens_open_the_door(link: LinkKind) {
    let server = serve(link, administered().token(secret(0)));
    let client = server.visitor(|address, _| {
        assert_fails(Client::connect(&address), Code::Denied, "needs a token");
        let with = |secret: &str| builder().token(Token::new(secret).unwrap());
        for right in &SECRETS[..2] {
            for near in [&right[..right.len() - 1], &format!("{right}\0"), &right.to_uppercase()] {
                assert_fails(with(near).connect(&address), Code::Denied, "the token is wrong");
            }
        }
        let ordinary = with(SECRETS[0]).connect(&address).unwrap();
        assert_fails(ordinary.sessions(), Code::Denied, "needs an admin");
        let posing = with(SECRETS[0]).admin(true).connect(&address);
        assert_fails(posing, Code::Denied, "needs an admin");
        assert_eq!(with(SECRETS[1]).connect(&address).unwrap().sessions().unwrap().len(), 1);
    });
    client.join();
}

fn no_token_is_ever_shown(link: LinkKind) {
    let (log, services) = (Log::capture(), administered().token(secret(0)));
    let mut shown = format!("{services:?}");
    let server = serve(link, services);
    for (index, admin) in [(0, false), (0, true), (1, true), (2, false)] {
        let options = builder().token(secret(index)).admin(admin);
        let client = options.connect(server.address());
        shown += &format!("{options:?} {client:?} {:?} {server:?}", server.sessions());
        if let Ok(client) = client {
            let call = client.submit("manual", "").unwrap();
            let (request, responder) = server.next_request();
            shown += &format!("{call:?} {request:?} {:?} {responder:?}", request.session());
            responder.body("");
        }
    }
    drop(server);
    shown += &log.text();
    assert!(shown.contains("refused a connection") && shown.contains("session opened"));
    for secret in SECRETS {
        let as_numbers = format!("{:?}", secret.as_bytes());
        assert!(!shown.contains(secret) && !shown.contains(&as_numbers), "{secret} is in {shown}");
    }
}

fn a_full_server_refuses_admits_an_admin_and_recovers(link: LinkKind) {
    let few = limits(|limits| (limits.max_sessions, limits.admin_sessions) = (3, 1));
    let server = serve(link, administered().limits(few));
    let baseline = Baseline::take();
    let mut sitters: Vec<_> =
        (0..3).map(|_| server.client(|_held, parent| parent.stay())).collect();
    let visitor = server.visitor(|address, parent| {
        for _ in 0..50 {
            assert_fails(builder().connect(&address), Code::Busy, "max_sessions of 3");
        }
        let as_admin = builder().token(secret(1)).admin(true);
        let admin = as_admin.connect(&address).unwrap();
        assert_fails(as_admin.connect(&address), Code::Busy, "max_sessions");
        admin.shutdown_session(admin.sessions().unwrap()[0].id, Shutdown::Forceful).unwrap();
        parent.meet("one was shut down, and one may die");
        await_eq(|| admin.sessions().unwrap().len(), 1);
        let newcomers = [connect(&address), connect(&address)];
        newcomers.iter().for_each(|client| exercise(client, 0));
        assert_eq!(code(builder().connect(&address)), Code::Busy);
    });
    visitor.meet("one was shut down, and one may die");
    sitters.pop().unwrap().kill();
    visitor.join();
    drop(sitters);
    baseline.await_return();
}
