//! Looking at sessions, and ending them, from another session.

use ringport::Shutdown::{Forceful, Graceful};
use ringport::{Client, Code, LinkKind, ServerBuilder, Token};

use crate::support::*;

on_both_links!(an_admin_sees_the_other_sessions, an_admin_can_end_a_session);
on_tcp!(the_ordinary_token_makes_no_admin);

fn admin_token() -> Token {
    Token::new("an admin's token").unwrap()
}

fn administered() -> ServerBuilder {
    services().admin_token(admin_token())
}

fn admin(address: &str) -> Client {
    builder().token(admin_token()).admin(true).connect(address).unwrap()
}

fn an_admin_sees_the_other_sessions(link: LinkKind) {
    let server = serve(link, administered());
    let client = server.visitor(|address, _| {
        let user = builder().label("user").connect(&address).unwrap();
        let _running = user.submit("until_cancelled", "123").unwrap();
        user.call("echo", "12345").unwrap();
        let [session] = admin(&address).sessions().unwrap().try_into().unwrap();
        assert_eq!((session.id, session.link), (user.session_id(), user.link()));
        assert_eq!([session.label, session.state], ["user", "p1"]);
        let traffic = session.traffic;
        assert_eq!([traffic.requests, traffic.errors], [2, 0]);
        assert_eq!([traffic.bytes_in, traffic.bytes_out], [8, 5]);
        let [request] = session.requests.try_into().unwrap();
        assert_eq!([request.service, request.state], ["until_cancelled", "processing"]);
    });
    client.join();
}

fn an_admin_can_end_a_session(link: LinkKind) {
    let server = serve(link, administered());
    let client = server.visitor(|address, _| {
        let (user, admin) = (connect(&address), admin(&address));
        let running = user.submit("until_cancelled", "").unwrap();
        user.call("echo", "").unwrap();
        admin.shutdown_session(user.session_id(), Graceful).unwrap();
        assert_eq!(admin.sessions().unwrap()[0].state, "c1");
        admin.shutdown_session(user.session_id(), Forceful).unwrap();
        assert_eq!(code(running.wait()), Code::Cancelled);
        await_that(|| admin.sessions().unwrap().is_empty());
        assert_eq!(code(admin.shutdown_session(user.session_id(), Forceful)), Code::NotFound);
    });
    client.join();
}

fn the_ordinary_token_makes_no_admin(link: LinkKind) {
    let server = serve(link, administered());
    let client = server.client(|client, _| {
        assert_fails(client.sessions(), Code::Denied, "admin");
        assert_eq!(code(client.shutdown_session(client.session_id(), Forceful)), Code::Denied);
        assert_eq!(code(builder().admin(true).connect(client.address())), Code::Denied);
        assert_eq!(client.call("echo", "still here").unwrap(), "still here");
    });
    client.join();
}
