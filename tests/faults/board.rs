//! The status board. Each test has a `/dev/shm` of its own.

use std::fs;
use std::path::Path;

use ringport::{Code, LinkKind};
use ringport_ipc::board::read;

use crate::rig::*;
use crate::support::*;

as_root!(both:
    the_board_shows_sessions_and_counts_even_while_the_server_is_stopped,
    a_server_runs_without_its_board_if_dev_shm_is_full,
    a_server_runs_without_its_board_if_dev_shm_is_absent,
    sessions_go_on_when_dev_shm_fills_up_under_the_board,
);
as_root!(shm: a_board_goes_with_its_server_or_else_at_the_next_start);

fn serve_with_board(link: LinkKind) -> (Process, String) {
    serve_elsewhere(&fresh_address(link), |address, parent| {
        stand_by(all_services().status_board(true), &address, parent);
    })
}

fn boards() -> usize {
    fs::read_dir("/dev/shm").unwrap().count()
}

fn fill_dev_shm() {
    let error = fs::write("/dev/shm/ballast", vec![1; 2 * MIB]).unwrap_err();
    assert_eq!(error.kind(), std::io::ErrorKind::StorageFull);
}

fn the_board_shows_sessions_and_counts_even_while_the_server_is_stopped(link: LinkKind) {
    private_dev_shm(Some(MIB));
    let (server, address) = serve_with_board(link);
    connect(&address).call("echo", "gone").unwrap();
    let client = builder().label("reporter").connect(&address).unwrap();
    let _running = client.submit("until_cancelled", "").unwrap();
    client.call("echo", "12345").unwrap();
    await_eq(|| read(&address).unwrap().sessions.len(), 1);
    // The totals of the session that has gone are published just after its row is withdrawn.
    await_eq(|| read(&address).unwrap().stats.traffic.requests, 3);

    server.pause();
    let status = read(&address).unwrap();
    let (session, stats) = (&status.sessions[0].1, status.stats);
    assert_eq!(status.pids, [server.pid()]);
    assert_eq!((session.id, session.link), (client.session_id(), link));
    assert_eq!((&*session.label, &*session.state), ("reporter", "p1"));
    assert_eq!((session.traffic.requests, session.traffic.bytes_out), (2, 5));
    assert_eq!((stats.sessions, stats.sessions_opened, stats.requests_running), (1, 2, 1));
    assert_eq!((stats.traffic.bytes_in, stats.traffic.bytes_out), (9, 9));
}

fn a_board_goes_with_its_server_or_else_at_the_next_start(link: LinkKind) {
    private_dev_shm(Some(MIB));
    let [(live, lives), (doomed, died)] = [(); 2].map(|()| serve_with_board(link));
    live.pause();
    doomed.kill();
    assert_eq!((boards(), code(read(&died))), (2, Code::NotFound));

    let (next, started) = serve_with_board(link);
    assert_eq!(boards(), 2);
    assert_eq!([&lives, &started].map(|at| read(at).unwrap().pids), [[live.pid()], [next.pid()]]);
    next.send(());
    next.join();
    assert_eq!((boards(), code(read(&started))), (1, Code::NotFound));
}

fn runs_without_its_board(link: LinkKind) {
    let (log, server) = (Log::capture(), serve(link, all_services().status_board(true)));
    log.expect("running without a status board");
    server.client(|client, _| exercise(&client, 0)).join();
    assert_eq!(code(read(server.address())), Code::NotFound);
}

fn a_server_runs_without_its_board_if_dev_shm_is_full(link: LinkKind) {
    private_dev_shm(Some(MIB));
    fill_dev_shm();
    runs_without_its_board(link);
    assert_eq!(boards(), 1, "only the ballast should be left");
}

fn a_server_runs_without_its_board_if_dev_shm_is_absent(link: LinkKind) {
    private_dev_shm(None);
    assert!(!Path::new("/dev/shm").exists());
    runs_without_its_board(link);
}

fn sessions_go_on_when_dev_shm_fills_up_under_the_board(link: LinkKind) {
    private_dev_shm(Some(MIB));
    let (server, address) = serve_with_board(link);
    let first = connect(&address);
    fill_dev_shm();
    let later: Vec<_> = (0..100).map(|_| connect(&address)).collect();
    later.iter().for_each(|client| assert_eq!(client.call("echo", "in").unwrap(), "in"));
    exercise(&later[99], 0);
    assert_eq!(read(&address).unwrap().sessions[0].1.id, first.session_id());
    server.send(());
    server.join();
}
